using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>A transformer of one block that classifies an image, reading each row of pixels as a token.</summary>
internal sealed class RowAttention : Model
{
    private const int Side = FashionImages.PooledSide,
        Width = 48,
        Heads = 4;

    private readonly Parameter _positions = Parameter(0.1 * torch.randn(Side, Width));
    private readonly Model _embed = Linear(Side, Width),
        _project = Sequential(LayerNorm(Width), Linear(Width, 3 * Width)),
        _merge = Linear(Width, Width),
        _feedForward = Sequential(LayerNorm(Width), Linear(Width, 4 * Width), GELU(), Linear(4 * Width, Width)),
        _head = Sequential(LayerNorm(Width), Linear(Width, 10));

    public RowAttention()
        : base(nameof(RowAttention)) => RegisterComponents();

    public override Tensor forward(Tensor input)
    {
        var x = _embed.call(input.squeeze(1)) + _positions;
        var parts = _project.call(x).view(-1, Side, 3, Heads, Width / Heads).permute(2, 0, 3, 1, 4).unbind();
        var attended = functional.scaled_dot_product_attention(parts[0], parts[1], parts[2]);
        x += _merge.call(attended.transpose(1, 2).reshape(x.shape));
        x += _feedForward.call(x);
        return _head.call(x.mean([1]));
    }
}
