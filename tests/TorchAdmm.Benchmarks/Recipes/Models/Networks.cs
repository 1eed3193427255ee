using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>The recipes' models that are a plain row of layers.</summary>
internal static class Networks
{
    /// <param name="activation">Makes what follows each layer but the last.</param>
    /// <param name="widths">From the inputs to the outputs.</param>
    public static Model Dense(Func<Model> activation, params int[] widths)
    {
        List<Model> layers = [Flatten()];
        for (int layer = 1; layer < widths.Length; layer++)
            layers.AddRange(layer > 1 ? [activation(), Linear(widths[layer - 1], widths[layer])] : [Linear(widths[0], widths[1])]);
        return Sequential(layers);
    }

    public static Model Mlp() => Dense(() => ReLU(), 196, 256, 128, 10);

    public static Model LeNet() =>
        Sequential(Conv2d(1, 16, 3), ReLU(), MaxPool2d(2), Conv2d(16, 32, 3), ReLU(), Flatten(), Linear(512, 64), ReLU(), Linear(64, 10));

    /// <summary>From an image to one of the same size, through half its width.</summary>
    public static Model Hourglass() =>
        Sequential(
            Conv2d(1, 24, 4, stride: 2, padding: 1),
            SiLU(),
            Conv2d(24, 48, 3, padding: 1),
            SiLU(),
            Conv2d(48, 24, 3, padding: 1),
            SiLU(),
            ConvTranspose2d(24, 1, 4, stride: 2, padding: 1)
        );

    public static Model NextWord() =>
        Sequential(Embedding(Texts.Vocabulary, 16), Flatten(), Linear(Texts.WordsOfContext * 16, 32), Tanh(), Linear(32, Texts.Vocabulary));
}
