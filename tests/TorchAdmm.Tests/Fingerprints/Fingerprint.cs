using System.IO.Hashing;
using System.Runtime.InteropServices;
using Microsoft.Extensions.Logging.Abstractions;

namespace TorchAdmm.Tests;

/// <summary>
/// Prints a hash of the result of many short runs, over every rule, mode and transport. A change that should keep the arithmetic must
/// print the same lines before and after. They depend on the processor, so none is stored.
/// </summary>
internal static class Fingerprint
{
    /// <summary>Each rule, with and without an optimizer of the user's, and the settings that lead to code of their own.</summary>
    public static IEnumerable<(string Name, TrainingOptions Options)> Rules()
    {
        var plain = new TrainingOptions { Logger = NullLogger.Instance, Rounds = 40 };
        var local = plain with { LocalOptimizer = model => torch.optim.AdamW(model.parameters(), 0.01, weight_decay: 0.1) };
        foreach (var algorithm in Enum.GetValues<Algorithm>())
        {
            int? localSteps = algorithm >= Algorithm.FedAvg ? 7 : null;
            yield return ($"{algorithm}", plain with { Algorithm = algorithm, LocalSteps = localSteps });
            yield return ($"{algorithm} local", local with { Algorithm = algorithm, LocalSteps = localSteps });
        }

        foreach (var (kind, options) in new[] { ("Catg", plain), ("Catg local", local) })
        {
            foreach (
                var compressor in (Compressor[])[Compressor.RandK(0.2), Compressor.Sign, Compressor.Quantize(4), Compressor.LowRank(2)]
            )
                yield return ($"{kind} {compressor}", options with { Compressor = compressor });
            yield return ($"{kind} 16 bits", options with { HalfPrecisionLinks = true });
            yield return ($"{kind} 16 bits dense", options with { HalfPrecisionLinks = true, Compressor = Compressor.Quantize(4) });
            yield return ($"{kind} noise", options with { Noise = new(1e-6) });
            yield return ($"{kind} personal", options with { IsPersonal = name => name.StartsWith('2') });
            yield return ($"{kind} complete", options with { Topology = Topology.Complete(7) });
        }

        yield return ("Catg damped", plain with { DampedDirections = 4, WeightDecay = 0.01 });
        yield return ("Catg values", plain with { SendValues = true });
        yield return ("Catg inner", plain with { InnerOptimizer = local.LocalOptimizer });
        yield return ("Catg local steps", local with { LocalSteps = 3 });
        yield return ("Catg local lagging", local with { Lag = 3 });
        yield return ("Catg local unadapted", local with { Tracking = TrackingSettings.Unadapted });
        yield return (
            "Catg local sgd",
            local with
            {
                LocalOptimizer = m => torch.optim.SGD(m.parameters(), 0.05, 0.9, weight_decay: 0.01),
            }
        );
        yield return ("Catg local probed", local with { LocalOptimizer = model => torch.optim.Adadelta(model.parameters()) });
    }

    public static void PrintAll()
    {
        LoopFingerprints.Print();
        RunFingerprints.Print();
    }

    /// <summary>A run that is refused or diverges has its error for a result.</summary>
    public static void Print(string name, Func<IEnumerable<double>> run)
    {
        try
        {
            ulong hash = XxHash3.HashToUInt64(MemoryMarshal.AsBytes(run().ToArray().AsSpan()));
            Console.WriteLine($"{name}: {hash:x16}");
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException or DivergenceException or PeerException)
        {
            Console.WriteLine($"{name}: {(e is ArgumentException ? e.Message : "fails")}");
        }
    }

    /// <summary>Large enough for blocks, damping and a rounded ending.</summary>
    public static Model Network(ScalarType type = ScalarType.Float32) =>
        Toys.Seeded(torch.nn.Sequential(torch.nn.Linear(8, 700, dtype: type), torch.nn.Tanh(), torch.nn.Linear(700, 3, dtype: type)));
}
