using System.IO.Hashing;

namespace TorchAdmm;

/// <summary>What the agents of the built-in loop, or a run and its checkpoint, must share beyond each agent's own settings.</summary>
internal static class LoopSettings
{
    public static readonly Setting Loss = new("loss", "the loss");

    private static readonly Setting ValidationShare = new("validation_share", "the validation share");
    private static readonly Setting Patience = new("patience", "the patience");

    private static readonly Setting Privacy = new("privacy", "privacy")
    {
        Hint = "Each site chooses its own ε, but all or none must have one.",
    };

    // A resumed run may be longer, and be measured and saved at other times, so those settings are only compared.
    // csharpier-ignore
    private static readonly SettingTable<Run> Table = new()
    {
        { SessionSettings.Agents, Use.Saved, run => run.Options.Topology!.Agents },
        { RuleSettings.Seed, Use.Saved, run => run.Options.Seed },
        { new("batch_size", "the batch size"), Use.Both, run => run.Options.BatchSize == TrainingOptions.FullBatch ? "full" : run.Options.BatchSize },
        { new("schedule", "the schedule"), Use.Both, run => run.Options.Scheduler is null ? run.Options.Schedule : "a scheduler" },
        { new("weight_by_rows", "weighting by rows"), Use.Both, run => run.Options.WeightByRows },
        { new("warm_up_rounds", "the warm-up"), Use.Both, run => run.Options.WarmUpRounds > 0 ? run.Options.WarmUpRounds : null },
        { new("max_gradient_norm", "the longest gradient"), Use.Both, run => run.Options.MaxGradientNorm },
        { ValidationShare, Use.Both, run => run.Options.EarlyStopping?.ValidationShare },
        { Patience, Use.Both, run => run.Options.EarlyStopping?.Patience },
        { new("waits_out_faults", "waiting out faults"), Use.Both, run => run.Options.WaitsOutFaults ? true : null },
        { Privacy, Use.Both, run => run.Options.Privacy is null ? null : "on" },

        { new("rounds", "the most rounds"), Use.Compared, run => run.Options.Rounds },
        { new("epochs", "the most epochs"), Use.Compared, run => run.Options.Epochs },
        { new("tolerance", "the tolerance"), Use.Compared, run => run.Options.Tolerance },
        { new("measure_every", "the measuring interval"), Use.Compared, run => run.Options.MeasureEvery },
        { new("checkpoint_every", "the checkpoint interval"), Use.Compared, run => run.Options.SavesInLockstep ? run.Options.Checkpoints?.Every : null },

        { Loss, Use.Saved, run => run.Replicas[0].Task.LossName },
        { AgentSettings.LearningRate, Use.Saved, BaseRates,
            (o, saved) => PrivateSgd.WithOpenRate(o, saved.Number) ?? o with { LearningRate = o.LearningRate ?? (o.HasOptimizer ? null : saved.Number) } },
        { AgentSettings.Momentum, Use.Saved, run => run.Options.Momentum, (o, saved) => o with { Momentum = o.Momentum ?? saved.Number } },
        { AgentSettings.WeightDecay, Use.Saved, run => run.Options.WeightDecay },
        { new("rows_hash", "the hash of the training rows"), Use.Saved, HashOfRows },
    };

    public static Description ForPeers(TrainingOptions options) => Table.Describe(new(options, Replicas: []), Use.Compared);

    public static Description ForCheckpoint(TrainingOptions resolved, IReadOnlyList<Replica> replicas) =>
        Table.Describe(new(resolved, replicas), Use.Saved).Add(resolved.CallersSettings);

    /// <summary>Takes the settings that a user left open from a checkpoint, if there is one of this kind of run.</summary>
    public static TrainingOptions WithOpenSettingsFrom(this TrainingOptions given, Description? saved) =>
        saved is not null && RuleSettings.IsOfSameKind(saved, given) ? Table.Reopen(RuleSettings.Reopen(given, saved), saved) : given;

    public static EarlyStoppingOptions? EarlyStoppingOf(Description saved) =>
        saved.Number(ValidationShare) is { } share
            ? new() { ValidationShare = share, Patience = (int)saved.Number(Patience)!.Value }
            : null;

    private static string BaseRates(Run run) =>
        Description.List(run.Replicas[0].Optimizer.ParamGroups.Select(group => group.InitialLearningRate));

    private static string HashOfRows(Run run)
    {
        var hash = new XxHash3();
        foreach (var replica in run.Replicas)
            replica.Task.Data?.AddTo(hash);
        return $"{hash.GetCurrentHashAsUInt64():x16}";
    }

    /// <summary>Agents compare their settings before they have replicas, so only a saved setting may read those.</summary>
    private sealed record Run(TrainingOptions Options, IReadOnlyList<Replica> Replicas);
}
