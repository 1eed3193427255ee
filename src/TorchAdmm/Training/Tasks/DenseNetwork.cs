using static TorchSharp.torch.nn;

namespace TorchAdmm;

/// <summary>The linear model and the MLP that the tool and the ML.NET trainers build. Stored models depend on their layers.</summary>
internal static class DenseNetwork
{
    private const int MaxLayers = 100;

    /// <param name="inputs">The number of features.</param>
    /// <param name="hidden">The widths of the ReLU layers. With none, the model is linear and starts at zero.</param>
    /// <param name="outputs">The number of outputs.</param>
    /// <param name="type">The type of the weights.</param>
    /// <param name="bias">Whether a linear model has a bias.</param>
    public static Model Build(int inputs, IReadOnlyList<int> hidden, int outputs, ScalarType type, bool bias = true)
    {
        TorchRuntime.Load();
        int[] widths = [inputs, .. hidden, outputs];
        Require.Between(hidden.Count, 0, MaxLayers, "The number of hidden layers");
        Require.Between(widths.Min(), 1, int.MaxValue, "A layer's width");
        Require.Between(
            widths.Zip(widths[1..], (from, to) => (from + 1.0) * to).Sum(),
            1,
            VectorLayout.MaxLength,
            "The number of trainable parameters"
        );
        if (hidden.Count > 0)
            return Sequential(
                widths
                    .Zip(widths[1..])
                    .SelectMany(layer => new Model[] { Linear(layer.First, layer.Second, dtype: type), ReLU() })
                    .SkipLast(1)
            );

        var linear = Linear(inputs, outputs, bias, dtype: type);
        foreach (var parameter in linear.parameters())
            init.zeros_(parameter);
        return linear;
    }
}
