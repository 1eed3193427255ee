using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>A user's loop on digits at four sites, of which the third may go wrong.</summary>
/// <param name="Shards">Each site's rows.</param>
/// <param name="Optimizer">adamw, sgd, or none for our own descent.</param>
internal sealed record WildLoop(IReadOnlyList<Dataset> Shards, string Optimizer)
{
    public const int Wild = 2;
    private const int Steps = 400;

    /// <summary>What is multiplied at that site: features, loss, rate or weights.</summary>
    public string Fault { get; init; } = "";

    public double Factor { get; init; } = 1;

    /// <summary>The first step that has the fault.</summary>
    public int From { get; init; }

    /// <summary>The first that has it no longer.</summary>
    public int Until { get; init; } = Steps;

    /// <summary>Whether every site has the fault.</summary>
    public bool IsEverywhere { get; init; }

    public AdmmOptions Options { get; init; } = new();

    /// <summary>Each site's accuracy after the ending, or the error that it got.</summary>
    public (double Accuracy, Exception? Failure)[] Run(Dataset test) => InProcessPeers.Run(Shards.Count, peers =>
        {
            using var model = Digits.Mlp();
            try
            {
                Train(model, peers);
                return (model.Accuracy(test), null);
            }
            catch (Exception failure) when (failure is DivergenceException or PeerException)
            {
                return (double.NaN, (Exception?)failure);
            }
        });

    private void Train(Model model, PeerGroup peers)
    {
        double FactorOf(string fault, int step) =>
            (IsEverywhere || peers.Rank == Wild) && Fault == fault && step >= From && step < Until ? Factor : 1;
        using TorchSharp.Modules.OptimizerHelper? own = Optimizer switch
        {
            "adamw" => torch.optim.AdamW(model.parameters(), 0.005),
            "sgd" => torch.optim.SGD(model.parameters(), 0.03, momentum: 0.9),
            _ => null,
        };
        using var optimizer = own is null ? new(model, peers, Options) : CompressedAdmm.Wrap(own, model, peers, Options);
        var scheduled = own ?? optimizer;
        var schedule = torch.optim.lr_scheduler.LambdaLR(scheduled, step =>
            FactorOf("rate", step) * (1 + Math.Cos(Math.PI * step / Steps)) / 2
        );
        foreach (var (step, (features, labels)) in Shards[peers.Rank].Batches(32, Steps, peers.Rank).Index())
        {
            using var scope = torch.NewDisposeScope();
            if (step == From && FactorOf("weights", step) is var factor and not 1)
                model.parameters().ToList().ForEach(weights => weights.detach().mul_(factor));
            optimizer.zero_grad();
            (functional.cross_entropy(model.call(features * FactorOf("features", step)), labels) * FactorOf("loss", step)).backward();
            optimizer.step();
            schedule.step();
        }

        optimizer.Finish();
    }
}
