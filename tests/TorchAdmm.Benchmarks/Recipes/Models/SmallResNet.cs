using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>A classifier of images with two residual blocks, normalised by groups of channels.</summary>
internal sealed class SmallResNet : Model
{
    private const int Channels = 24;

    private readonly Model _stem = Sequential(Conv2d(1, Channels, 4, stride: 2, padding: 1), Normalisation(), ReLU()),
        _first = Branch(),
        _second = Branch(),
        _head = Sequential(AvgPool2d(3, stride: 2), Flatten(), Linear(9 * Channels, 10));

    public SmallResNet()
        : base(nameof(SmallResNet)) => RegisterComponents();

    public override Tensor forward(Tensor input)
    {
        var x = _stem.call(input);
        x = (x + _first.call(x)).relu();
        x = (x + _second.call(x)).relu();
        return _head.call(x);
    }

    private static TorchSharp.Modules.Sequential Branch() =>
        Sequential(Convolution(), Normalisation(), ReLU(), Convolution(), Normalisation());

    private static TorchSharp.Modules.Conv2d Convolution() => Conv2d(Channels, Channels, 3, padding: 1, bias: false);

    // TorchSharp leaves this layer's parameters as whatever was in memory.
    private static TorchSharp.Modules.GroupNorm Normalisation()
    {
        var layer = GroupNorm(4, Channels);
        init.ones_(layer.weight);
        init.zeros_(layer.bias!);
        return layer;
    }
}
