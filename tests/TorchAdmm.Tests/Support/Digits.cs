using System.Globalization;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>The repository's handwritten digits, with a fifth of them kept for testing.</summary>
internal sealed class Digits : IDisposable
{
    private const int Pixels = 64;
    private const float Brightest = 16;

    public Digits()
    {
        using var scope = torch.NewDisposeScope();
        var cells = File.ReadLines(Repository.Digits).Skip(1).SelectMany(line => line.Split(','));
        float[] numbers = [.. cells.Select(cell => float.Parse(cell, CultureInfo.InvariantCulture))];
        var table = torch.tensor(numbers).view(-1, Pixels + 1);
        using var all = new Dataset(table.narrow(1, 0, Pixels) / Brightest, table.select(1, Pixels).@long());
        (Train, Test) = all.Holdout(0.2, seed: 0);
    }

    public Dataset Train { get; }

    public Dataset Test { get; }

    /// <summary>With weights as large as TorchSharp's own, but from a generator of its own, so that threads can make equal ones.</summary>
    public static Model Mlp(int hidden = 64, ulong seed = 1, int features = Pixels)
    {
        using var generator = new torch.Generator(seed);
        TorchSharp.Modules.Linear Layer(int inputs, int outputs)
        {
            var layer = Linear(inputs, outputs);
            double bound = 1 / Math.Sqrt(inputs);
            foreach (var parameter in layer.parameters())
            {
                using var values = parameter.detach();
                values.uniform_(-bound, bound, generator);
            }

            return layer;
        }

        return Sequential(Layer(features, hidden), ReLU(), Layer(hidden, 10));
    }

    public void Dispose()
    {
        Train.Dispose();
        Test.Dispose();
    }
}
