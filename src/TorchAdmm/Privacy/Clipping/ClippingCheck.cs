using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Tries a model and its loss on a few rows. It refuses them if rows influence each other, and otherwise holds the fast
/// <see cref="LayerClipper"/> to plain autograd, one row at a time.
/// </summary>
/// <param name="model">The model.</param>
/// <param name="parameters">Its parameters.</param>
/// <param name="losses">Its loss.</param>
/// <param name="rows">How many rows the site has.</param>
internal sealed class ClippingCheck(torch.nn.Module model, TrainableParameters parameters, RowLosses losses, int rows)
{
    private const int RowsTried = 5;
    private const int TrialsInTraining = 5;

    /// <summary>So small that every row is clipped, and an error in any norm shows.</summary>
    private const double ClipNorm = 1e-3;

    private readonly double _tolerance = parameters.Tensors.All(tensor => tensor.element_size() >= sizeof(float)) ? 1e-3 : 0.05;

    /// <exception cref="ArgumentException">The model or the loss breaks the guarantee.</exception>
    public Verdict Run()
    {
        // No other thread may draw meanwhile, or this could not tell whether the model does.
        using var turn = SeededRandomness.Gate.EnterScope();
        Leaks.RefuseBatchNorm(model);
        Leaks.RefuseChangesTo(model, () => Total(AnyRows()));
        if (!Draws())
            return Judge();

        Verdict? verdict;
        using (new EvaluationMode(model, module => module.GetType().Name.Contains("Dropout", StringComparison.Ordinal)))
            verdict = Draws() ? null : Judge();
        if (verdict is not null)
            return verdict with { Draws = true };

        using (new EvaluationMode(model, _ => true))
            verdict = Draws() ? Slow("it draws random numbers even in evaluation mode") : Judge();

        // Dropout may hide the mixing in one trial, and a false alarm costs only speed.
        if (verdict.Clipper is LayerClipper fast && Enumerable.Range(0, TrialsInTraining).Any(_ => MixesInTraining(fast)))
            verdict = Slow("its rows could not be shown to be independent in training mode");
        return verdict with { Draws = true };
    }

    /// <summary>What two of three trials find. Rounding can tip one row over the kink of a ReLU, and so spoil a single trial.</summary>
    private static string? Mostly(Func<string?> find)
    {
        string? first = find();
        string? second = find();
        return (first is null) == (second is null) ? first : find();
    }

    private Verdict Judge()
    {
        if (Mostly(() => FindMixing(FiniteRows())) is { } mixing)
            throw new ArgumentException(mixing);

        var fast = new LayerClipper(model, parameters, losses, FiniteRows()[0]);
        string? fault = Mostly(() => Compare(fast, FiniteRows()));
        if (fault is null)
            return new(fast);
        fast.CopiesOutputs = true;
        return Mostly(() => Compare(fast, FiniteRows())) is { } remaining ? Slow(remaining) : new(fast);
    }

    private Verdict Slow(string reason) => new(new RowByRowClipper(parameters)) { WhySlow = reason };

    private long[] AnyRows() => [.. Enumerable.Range(0, RowsTried).Select(_ => SecretRandom.NextSeed() % rows)];

    private long[] FiniteRows()
    {
        long[] finite = [.. Enumerable.Range(0, 20).SelectMany(_ => AnyRows()).Where(row => double.IsFinite(Total([row]))).Take(RowsTried)];
        return finite.Length == RowsTried
            ? finite
            : throw new ArgumentException("The loss is NaN or infinite on nearly every row. Check the rows, and lower the learning rate.");
    }

    private double Total(long[] tried)
    {
        using var scope = torch.NewDisposeScope();
        return losses.Total(tried).ToDouble();
    }

    private bool Draws()
    {
        byte[] before = SeededRandomness.State();
        Total(AnyRows());
        return !before.AsSpan().SequenceEqual(SeededRandomness.State());
    }

    /// <summary>The refusal, if the rows' losses together are not the sum of their losses alone.</summary>
    private string? FindMixing(long[] tried)
    {
        double[] alone = Array.ConvertAll(tried, row => Total([row]));
        if (Math.Abs(Total(tried) - alone.Sum()) <= _tolerance * (alone.Sum(Math.Abs) + _tolerance))
            return null;
        return Leaks.ExplainMixing(model, batch => losses.Total(batch), tried, _tolerance);
    }

    /// <summary>Why the fast path is wrong on these rows, or null if it is right.</summary>
    private string? Compare(LayerClipper fast, long[] tried)
    {
        using var scope = torch.NewDisposeScope();
        using GradientSum expected = new(parameters),
            actual = new(parameters);
        new RowByRowClipper(parameters).Add(losses, tried, ClipNorm, expected);
        try
        {
            if (fast.Norms(losses, tried) is null)
                return "none of its layers is of a known kind and called with call, or one's input has no dimension for the rows";
            fast.Add(losses, tried, ClipNorm, actual);
        }
        catch (Exception e) when (e is ExternalException or ArgumentException)
        {
            return "one of its layers is used in a shape that the fast path does not know";
        }

        double Error(int index)
        {
            double size = expected[index].norm().ToDouble() + 0.01 * ClipNorm;
            return (expected[index] - actual[index]).norm().ToDouble() / size;
        }

        int worst = Enumerable.Range(0, parameters.Count).MaxBy(Error);
        return Error(worst) <= _tolerance
            ? null
            : $"its parameter {parameters.NameOf(worst)} is used other than through the call of a linear, convolutional, embedding or normalising layer";
    }

    /// <summary>With the same random numbers, a change of the last row must not change the others' gradients.</summary>
    private bool MixesInTraining(LayerClipper fast)
    {
        long seed = SecretRandom.NextSeed();
        var repeating = losses.Seeded(() => seed);
        long[] tried = FiniteRows();
        double[]? before = fast.Norms(repeating, tried);
        double[]? after = fast.Norms(repeating, [.. tried[..^1], (tried[^1] + 1) % rows]);
        return before is null
            || after is null
            || before[..^1].Zip(after).Any(norms => Math.Abs(norms.First - norms.Second) > _tolerance * norms.First);
    }

    /// <param name="Clipper">The one to use.</param>
    internal sealed record Verdict(IRowClipper Clipper)
    {
        /// <summary>The end of a sentence about the model, or null if the clipper is the fast one.</summary>
        public string? WhySlow { get; init; }

        /// <summary>Whether the model draws from torch's generator, as dropout does.</summary>
        public bool Draws { get; init; }
    }

    /// <summary>Puts some of a model's modules in evaluation mode until it is disposed.</summary>
    private sealed class EvaluationMode : IDisposable
    {
        private readonly (torch.nn.Module Module, bool WasTraining)[] _modules;

        public EvaluationMode(torch.nn.Module model, Func<torch.nn.Module, bool> isChosen)
        {
            _modules = [.. ParentsFirst(model).Select(module => (module, module.training))];
            foreach (var (module, _) in _modules.Where(entry => isChosen(entry.Module)))
                module.eval();
        }

        // A module sets its children's mode too.
        public void Dispose() => Array.ForEach(_modules, entry => entry.Module.train(entry.WasTraining));

        private static IEnumerable<torch.nn.Module> ParentsFirst(torch.nn.Module module) =>
            module.children().SelectMany(ParentsFirst).Prepend(module);
    }
}
