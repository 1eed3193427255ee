using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>A user's loop, with AdamW or SGD and a cosine, and with the habits that real loops have.</summary>
/// <param name="Shards">Each site's rows.</param>
internal sealed record Loop(IReadOnlyList<Dataset> Shards)
{
    public const int BatchSize = 32,
        UsualSteps = 300;

    /// <summary>The steps that a site takes.</summary>
    public Func<int, int> StepsOf { get; init; } = _ => UsualSteps;

    /// <summary>The steps over which a site's rate falls to 0.</summary>
    public Func<int, int> ScheduleOf { get; init; } = _ => UsualSteps;

    /// <summary>What a site's loss is multiplied by in a step.</summary>
    public Func<int, int, double> LossFactor { get; init; } = (_, _) => 1;

    /// <summary>What every site does to its weights after each of its steps.</summary>
    public Action<Model> AfterStep { get; init; } = _ => { };

    /// <summary>If false, our optimizer descends by itself, and one machine has the SGD that stands for that.</summary>
    public bool UsesAdamW { get; init; } = true;

    public AdmmOptions Options { get; init; } = new();

    public int Seed { get; init; }

    /// <summary>Makes the model from a seed.</summary>
    public Func<ulong, Model> Network { get; init; } = seed => Digits.Mlp(seed: seed);

    private IEnumerable<int> Sites => Enumerable.Range(0, Shards.Count);

    /// <summary>Every site runs so many epochs over its own rows, with a schedule of its own length.</summary>
    public Loop ByEpochs(int epochs)
    {
        int Steps(int site) => epochs * ((Shards[site].Rows + BatchSize - 1) / BatchSize);
        return this with { StepsOf = Steps, ScheduleOf = Steps };
    }

    /// <summary>The first site's model after <see cref="CompressedAdmm.Finish()"/>.</summary>
    public Model OnAgents()
    {
        var models = InProcessPeers.Run(Shards.Count, peers =>
        {
            var model = NewModel();
            var options = Options with { SkipNonFiniteGradients = true, Seed = Seed };
            using var own = UsesAdamW ? NewOptimizer(model) : null;
            using var optimizer = own is null ? new(model, peers, options) : CompressedAdmm.Wrap(own, model, peers, options);
            Train(model, optimizer, own ?? optimizer, [peers.Rank], skipsBadLosses: false);
            optimizer.Finish();
            return model;
        });
        Array.ForEach(models[1..], model => model.Dispose());
        return models[0];
    }

    /// <summary>Plain TorchSharp on the mean of the sites' losses, as all-reduce has it. A site without a usable loss adds 0.</summary>
    public Model OnOneMachine() => Alone([.. Sites]);

    public Model OnTheLargestSite() => Alone([Sites.MaxBy(site => Shards[site].Rows)]);

    private Model NewModel() => Network((ulong)Seed + 1);

    private OptimizerHelper NewOptimizer(Model model) =>
        UsesAdamW ? torch.optim.AdamW(model.parameters(), 0.01) : torch.optim.SGD(model.parameters(), 0.03, momentum: 0.9);

    private Model Alone(int[] sites)
    {
        var model = NewModel();
        using var optimizer = NewOptimizer(model);
        Train(model, optimizer, optimizer, sites, skipsBadLosses: true);
        return model;
    }

    private void Train(Model model, OptimizerHelper stepped, OptimizerHelper scheduled, int[] sites, bool skipsBadLosses)
    {
        int length = sites.Max(ScheduleOf);
        var schedule = torch.optim.lr_scheduler.LambdaLR(scheduled, step => (1 + Math.Cos(Math.PI * step / length)) / 2);
        var batches = Array.ConvertAll(sites, site => Shards[site].Batches(BatchSize, StepsOf(site), 100 * Seed + site).GetEnumerator());
        for (int step = 0; step < sites.Max(StepsOf); step++)
        {
            using var scope = torch.NewDisposeScope();
            stepped.zero_grad();
            foreach (var (site, source) in sites.Zip(batches))
            {
                double factor = LossFactor(site, step);
                if (!source.MoveNext() || (skipsBadLosses && !double.IsFinite(factor)))
                    continue;
                var (features, labels) = source.Current;
                (functional.cross_entropy(model.call(features), labels) * (factor / sites.Length)).backward();
            }

            stepped.step();
            schedule.step();
            AfterStep(model);
        }

        Array.ForEach(batches, source => source.Dispose());
    }
}
