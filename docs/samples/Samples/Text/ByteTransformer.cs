using TorchSharp.Modules;
using static TorchSharp.torch;

namespace Samples;

/// <summary>A small pre-norm transformer that predicts the next byte. As it comes, it has 133,440 parameters.</summary>
internal sealed class ByteTransformer : nn.Module<Tensor, Tensor>
{
    private readonly Embedding _bytes,
        _positions;
    private readonly Sequential _layers;

    /// <param name="layers">How many blocks.</param>
    /// <param name="width">The length of a position's vector.</param>
    /// <param name="heads">How many attention heads share it.</param>
    /// <param name="context">The most bytes that it reads at once.</param>
    /// <param name="linear">Makes each block's linear layers, given their inputs and outputs.</param>
    public ByteTransformer(
        int layers = 2,
        int width = 64,
        int heads = 2,
        int context = 32,
        Func<int, int, nn.Module<Tensor, Tensor>>? linear = null
    )
        : base(nameof(ByteTransformer))
    {
        linear ??= (inputs, outputs) => nn.Linear(inputs, outputs, hasBias: false);
        (_bytes, _positions) = (nn.Embedding(256, width), nn.Embedding(context, width));
        _layers = nn.Sequential([
            .. Enumerable.Range(0, layers).Select(_ => new Block(width, heads, linear)),
            nn.LayerNorm([width], bias: false),
            nn.Linear(width, 256, hasBias: false),
        ]);
        RegisterComponents();
    }

    public override Tensor forward(Tensor input) => _layers.call(_bytes.call(input) + _positions.weight!.narrow(0, 0, input.size(1)));

    private sealed class Block : nn.Module<Tensor, Tensor>
    {
        private readonly int _heads;
        private readonly nn.Module<Tensor, Tensor> _project,
            _merge,
            _feedForward;

        public Block(int width, int heads, Func<int, int, nn.Module<Tensor, Tensor>> linear)
            : base(nameof(Block))
        {
            _heads = heads;
            _project = nn.Sequential(nn.LayerNorm([width], bias: false), linear(width, 3 * width));
            _merge = linear(width, width);
            _feedForward = nn.Sequential(nn.LayerNorm([width], bias: false), linear(width, 4 * width), nn.ReLU(), linear(4 * width, width));
            RegisterComponents();
        }

        public override Tensor forward(Tensor x)
        {
            var parts = _project.call(x).view(x.size(0), x.size(1), 3, _heads, -1).permute(2, 0, 3, 1, 4).unbind();
            var attended = nn.functional.scaled_dot_product_attention(parts[0], parts[1], parts[2], is_casual: true);
            x = x + _merge.call(attended.transpose(1, 2).reshape(x.shape));
            return x + _feedForward.call(x);
        }
    }
}
