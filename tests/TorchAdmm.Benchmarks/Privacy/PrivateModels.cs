using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>The models of the benchmarks of privacy. runs/private_step.py has the same in PyTorch.</summary>
internal static class PrivateModels
{
    public const int Tokens = 2000;
    public const int Length = 32;

    public static Model Mlp() => Sequential(Flatten(), Linear(784, 128), ReLU(), Linear(128, 10));

    /// <summary>That of Tramèr and Boneh for Fashion-MNIST.</summary>
    public static Model Cnn() =>
        Sequential(
            Conv2d(1, 16, 8, stride: 2, padding: 2),
            Tanh(),
            MaxPool2d(2, stride: 1),
            Conv2d(16, 32, 4, stride: 2),
            Tanh(),
            MaxPool2d(2, stride: 1),
            Flatten(),
            Linear(512, 32),
            Tanh(),
            Linear(32, 10)
        );

    /// <summary>Two blocks that classify a sequence of tokens.</summary>
    public sealed class Transformer : Model
    {
        private const int Width = 128;

        private readonly Embedding _tokens = Embedding(Tokens, Width);
        private readonly Embedding _positions = Embedding(Length, Width);
        private readonly Model _blocks = Sequential(new Block(), new Block(), LayerNorm(Width));
        private readonly Model _head = Linear(Width, 10);

        public Transformer()
            : base(nameof(Transformer)) => RegisterComponents();

        public override Tensor forward(Tensor input)
        {
            var places = torch.arange(Length).expand_as(input);
            return _head.call(_blocks.call(_tokens.call(input) + _positions.call(places)).mean([1]));
        }

        private sealed class Block : Model
        {
            private const int Heads = 4;

            private readonly Model _project = Sequential(LayerNorm(Width), Linear(Width, 3 * Width));
            private readonly Model _merge = Linear(Width, Width);
            private readonly Model _feedForward = Sequential(LayerNorm(Width), Linear(Width, 4 * Width), GELU(), Linear(4 * Width, Width));

            public Block()
                : base(nameof(Block)) => RegisterComponents();

            public override Tensor forward(Tensor x)
            {
                var parts = _project.call(x).view(-1, Length, 3, Heads, Width / Heads).permute(2, 0, 3, 1, 4).unbind();
                var attended = functional.scaled_dot_product_attention(parts[0], parts[1], parts[2]);
                x += _merge.call(attended.transpose(1, 2).reshape(x.shape));
                return x + _feedForward.call(x);
            }
        }
    }
}
