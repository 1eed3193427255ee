using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>Small models that use their layers in every way that per-row clipping must know. Each maps its rows to 3 outputs.</summary>
internal static class PrivateModels
{
    public const int Rows = 40;
    private const int Tokens = 30;
    private const int Length = 6;
    private const int Width = 8;

    public static (Model Model, Tensor Rows) Create(string name)
    {
        torch.manual_seed(1);
        var (model, rows) = Build(name);

        // TorchSharp leaves some normalising layers' weights unset, and weights of 1 would hide mistakes.
        foreach (var parameter in model.parameters())
            parameter.detach().normal_(0, 0.4);
        return (model, rows);
    }

    private static (Model, Tensor) Build(string name)
    {
        static Tensor Numbers(params long[] shape) => torch.randn([Rows, .. shape]) * torch.rand([Rows, .. shape.Select(_ => 1L)]) * 3;
        static (Model, Tensor) OnImages(Model layers, params long[] shape)
        {
            var rows = Numbers(shape);
            return (Sequential(layers, Tanh(), Flatten(), Linear(layers.call(rows[..2]).numel() / 2, 3)), rows);
        }

        var text = torch.randint(Tokens, [Rows, Length]);
        return name switch
        {
            "mlp" => (Sequential(Linear(5, 16), ReLU(), LayerNorm(16), Linear(16, 3, hasBias: false)), Numbers(5)),
            "in place" => (Sequential(Linear(5, 16), ReLU(inplace: true), Linear(16, 3)), Numbers(5)),
            "cnn" => OnImages(
                Sequential(Conv2d(2, 8, 3, padding: 1), GroupNorm(2, 8), Tanh(), MaxPool2d(2), Conv2d(8, 32, 3, stride: 2)),
                2,
                12,
                10
            ),
            "dilated" => OnImages(Conv2d(4, 6, (3, 2), dilation: (2, 1), padding: (1, 0), groups: 2), 4, 7, 6),
            "same" => OnImages(Sequential(Conv1d(2, 3, 4, Padding.Same), InstanceNorm1d(3, affine: true)), 2, 9),
            "reflected" => OnImages(Conv2d(1, 2, 3, padding: 1, padding_mode: PaddingModes.Reflect), 1, 5, 5),
            "volume" => OnImages(Conv3d(2, 3, 2), 2, 3, 4, 3),
            "transposed" => OnImages(ConvTranspose2d(3, 2, 3, stride: 2, padding: 1, output_padding: 1), 3, 4, 4),
            "frozen batch norm" => OnImages(Sequential(Conv2d(1, 2, 2), InEvaluation(BatchNorm2d(2))), 1, 4, 4),
            "recurrent" => (Recurrent(), Numbers(Length, Width)),
            "time first" => (
                Through(Linear(Width, 3), (x, layer) => layer.call(x.transpose(0, 1)).tanh().mean([0])),
                Numbers(Length, Width)
            ),
            "flattened" => (
                Through(Linear(Width, 3), (x, layer) => layer.call(x.flatten(0, 1)).tanh().view(-1, Length, 3).mean([1])),
                Numbers(Length, Width)
            ),
            "padded" => (Through(Embedding(Tokens, 3, padding_idx: 2), (x, layer) => layer.call(x % 5).sum(1)), text),
            "transformer" => (new Transformer(isTied: false, usesWeightItself: false), text),
            "tied" => (new Transformer(isTied: true, usesWeightItself: false), text),
            "functional" => (new Transformer(isTied: false, usesWeightItself: true), text),
            "forward" => (Through(Linear(5, 3), (x, layer) => layer.call(x) + layer.forward(x.sin())), Numbers(5)),
            "lstm" => (Lstm(), Numbers(Length, Width)),
            _ => throw new ArgumentException(name),
        };
    }

    private static Custom Through(Model layer, Func<Tensor, Model, Tensor> forward) => new(x => forward(x, layer), layer);

    private static Model InEvaluation(Model layer)
    {
        layer.eval();
        return layer;
    }

    private static Custom Recurrent()
    {
        var cell = Linear(Width, Width);
        var head = Linear(Width, 3);
        return new(x => head.call(x.unbind(1).Aggregate((state, input) => cell.call(state + input).tanh())), cell, head);
    }

    private static Custom Lstm()
    {
        var layer = LSTM(Width, 3, batchFirst: true);
        return new(x => layer.call(x).Item1.mean([1]), layer);
    }

    private sealed class Transformer : Model
    {
        private readonly Embedding _tokens = Embedding(Tokens * 4, Width);
        private readonly Embedding _positions = Embedding(Length, Width);
        private readonly Model _project = Sequential(LayerNorm(Width), Linear(Width, 3 * Width));
        private readonly Model _feedForward = Sequential(LayerNorm(Width), Linear(Width, 64), GELU(), Linear(64, Width));
        private readonly Linear _head = Linear(Width, Tokens * 4, hasBias: false);
        private readonly bool _usesWeightItself;

        public Transformer(bool isTied, bool usesWeightItself)
            : base(nameof(Transformer))
        {
            _usesWeightItself = usesWeightItself;
            if (isTied)
                _head.weight = _tokens.weight!;
            RegisterComponents();
        }

        public override Tensor forward(Tensor input)
        {
            var x = _tokens.call(input) + (_usesWeightItself ? _positions.weight! : _positions.call(torch.arange(Length)));
            var parts = _project.call(x).view(-1, Length, 3, 2, Width / 2).permute(2, 0, 3, 1, 4).unbind();
            x += functional.scaled_dot_product_attention(parts[0], parts[1], parts[2], is_casual: true).transpose(1, 2).reshape(x.shape);
            return _head.call(x + _feedForward.call(x)).log_softmax(2).mean([1]).narrow(1, 0, 3);
        }
    }
}
