namespace TorchAdmm.Cli;

/// <summary>The runs behind the paper's two figures and its table.</summary>
internal sealed class PaperExperiments(int rounds, int firstSeed, Action<string> note, CancellationToken cancellationToken)
{
    private const double NoiseVariance = 1e-3;

    private static readonly Algorithm[] Compared = [Algorithm.Catg, Algorithm.Cpp, Algorithm.Cgt];
    private static readonly (int Agents, int Rounds)[] Published = [(10, 1600), (25, 3300), (50, 6100)];
    private static readonly LocalLoss Loss = Specs.WithPenalty(Losses.Logistic, PaperTask.Penalty);

    private readonly TrainingOptions _options = PaperTask.Options with { Rounds = rounds, Seed = firstSeed };

    public Comparison Compressors(bool tuned) =>
        new([
            .. from compressor in new[] { Compressor.TopK(1), Compressor.RandK(1) }
            from algorithm in Compared
            select Run(
                $"{algorithm.Name()} {compressor}",
                PaperTask.Agents,
                _options with
                {
                    Algorithm = algorithm,
                    Compressor = compressor,
                },
                tuned
            ).Run,
        ]);

    public Comparison Noise(bool senderKnows)
    {
        var noisy = _options with { Noise = new(NoiseVariance, senderKnows) };
        return new([
            .. Compared.Select(algorithm => Run(algorithm.Name(), PaperTask.Agents, noisy with { Algorithm = algorithm }).Run),
            Run("catg sending values", PaperTask.Agents, noisy with { SendValues = true }).Run,
        ]);
    }

    public List<string[]> Sizes(int seeds)
    {
        List<string[]> table =
        [
            ["Agents", "Published", "At the paper's settings", "Tuned", "Rounds of pilots"],
        ];
        foreach (var (agents, published) in Published)
        {
            (ComparedRun Run, int PilotRounds)[] Runs(bool tuned) =>
                [
                    .. Enumerable
                        .Range(firstSeed, seeds)
                        .Select(seed => Run($"{agents} agents, seed {seed}", agents, _options with { Seed = seed }, tuned)),
                ];
            var plain = Runs(tuned: false);
            var tuned = Runs(tuned: true);
            table.Add([
                $"{agents}",
                $"{published}",
                RoundsTaken(plain.Select(result => result.Run)),
                RoundsTaken(tuned.Select(result => result.Run)),
                Comparison.Spread(tuned.Select(result => (double)result.PilotRounds), "0"),
            ]);
        }

        return table;
    }

    private static Model CreateModel() => new Architecture("logistic", [], Bias: false).Build(PaperTask.Features, 1, ScalarType.Float64);

    private string RoundsTaken(IEnumerable<ComparedRun> runs)
    {
        var arrived = runs.ToLookup(run => run.History[^1].GradientNorm <= _options.Tolerance, run => (double)run.History[^1].Round);
        return !arrived[true].Any()
            ? $"over {rounds}"
            : Comparison.Spread(arrived[true], "0") + (arrived[false].Any() ? $", and {arrived[false].Count()} over {rounds}" : "");
    }

    private (ComparedRun Run, int PilotRounds) Run(string name, int agents, TrainingOptions options, bool tuned = false)
    {
        using var shards = SyntheticData.MakeClassificationPerAgent(
            agents,
            PaperTask.RowsAnAgent,
            PaperTask.Features,
            new() { DataType = ScalarType.Float64, Seed = options.Seed }
        );
        var tuning = tuned ? Simulation.Tune(CreateModel, Loss, shards, PaperTask.WithoutSteps(options), cancellationToken) : null;
        note(tuning is null ? name : $"{name}: {tuning}");
        return (
            ComparedRun.Of(name, tuning?.Options ?? options, watched =>
                Simulation.Train(CreateModel, Loss, shards, watched, cancellationToken)
            ),
            tuning?.Rounds ?? 0
        );
    }
}
