using static System.FormattableString;

namespace TorchAdmm;

/// <summary>A run in a few lines, for the terminal, the report and notebooks alike.</summary>
internal static class RunFacts
{
    public static IEnumerable<(string Name, string Value)> Facts(this TrainingRun run)
    {
        var options = run.Options;
        var final = run.Final;
        yield return ("Network", Invariant($"{options.Topology}, {run.Parameters:N0} parameters"));
        if (run.AgentsMissing.Count > 0)
            yield return ("Covers", $"only {Ranks.InWords(run.AgentsCovered)}; missing: {Ranks.InWords(run.AgentsMissing)}");
        else if (options.FaultTolerance is not null)
            yield return ("Covers", "all agents");
        yield return (
            "Method",
            $"{options.Rule.Name}{(options.LocalOptimizer is null ? "" : " with a local optimizer")}, sending {(options.Compressor is NoCompressor ? "everything" : options.Compressor)}"
                + (options.Rule.SendsSixteenBits ? " in 16 bits" : "")
        );
        yield return (
            "Settings",
            string.Join(
                ", ",
                options.Tunable().Select(setting => Invariant($"{setting.Name} {(setting.Adapts ? "adapts from " : "")}{setting.Value:G3}"))
            ) + (options.DampedDirections > 0 ? $", damping {options.DampedDirections}" : "")
        );
        if (options.Link is { } link)
            yield return (
                "Suited to",
                Invariant(
                    $"--link {link.MegabitsPerSecond}:{link.RoundTrip.TotalMilliseconds}:{link.Step.TotalMilliseconds}, in Mbit/s and ms; a message has {options.Lag * options.LocalSteps} {(options.Lag * options.LocalSteps == 1 ? "step" : "steps")} to arrive"
                )
            );
        string ending =
            options.Tolerance == 0 ? ""
            : run.Converged ? ", converged"
            : ", not converged";
        yield return ("Rounds", Invariant($"{final.Round:N0} in {final.Seconds:0.0} s{ending}"));
        if (options.WaitsOutFaults)
            yield return (
                "Waited",
                Invariant($"in {run.Result.RoundsWaited:N0} of those rounds, as {options.Rule.Name} needs every message and every agent")
            );
        if (run.BackOffs > 0)
            yield return (
                "Backed off",
                $"{(run.BackOffs == 1 ? "once" : $"{run.BackOffs} times")}, after diverging at a higher learning rate"
            );
        if (run.BestRound is { } best)
            yield return (
                "Model kept",
                best == final.Round
                    ? "the last, as none did clearly better on the validation rows"
                    : Invariant($"that of round {best:N0}, the best on the validation rows")
            );
        yield return ("Training loss", Invariant($"{final.TrainLoss:G4}"));
        yield return ("Gradient norm", Invariant($"{final.GradientNorm:0.00e+0}"));
        yield return ("Consensus error", Invariant($"{final.ConsensusError:0.00e+0}"));
        if (final.TestLoss is { } loss)
            yield return ("Test loss", Invariant($"{loss:G4}"));
        if (final.TestAccuracy is { } accuracy)
            yield return ("Test accuracy", Invariant($"{100 * accuracy:0.0}% (worst agent {100 * run.WorstAgentAccuracy:0.0}%)"));
        else if (final.TrainAccuracy is { } onTraining)
            yield return ("Train accuracy", Invariant($"{100 * onTraining:0.0}%"));
        if (run.Result.Rank is { } rank)
            yield return ($"Agent {rank}'s rows", string.Join(", ", OwnScores(run)));

        foreach (
            var (name, metric) in final.Metrics.Where(metric =>
                metric.Key.StartsWith(final.TestLoss is null ? "train_" : "test_", StringComparison.Ordinal)
                && (run.Result.Rank is null || !MetricSums.Standard.Contains(metric.Key))
            )
        )
            yield return (
                name,
                Invariant($"{metric.Overall:G4} ({metric.ByAgent.Values.Min():G4} to {metric.ByAgent.Values.Max():G4} by agent)")
            );

        string comparison =
            run.AllReduceBytesPerAgentRound == 0
                ? ""
                : Invariant(
                    $", {100 * run.BytesPerAgentRound / run.AllReduceBytesPerAgentRound:0.0#}% of all-reduce's {ByteSize.Format(run.AllReduceBytesPerAgentRound)}"
                );
        yield return ("Traffic", $"{ByteSize.Format(run.BytesPerAgentRound)} an agent a round{comparison}");
    }

    private static IEnumerable<string> OwnScores(TrainingRun run) =>
        from name in MetricSums.Standard
        let score = run.OwnScore(name)
        where score is not null
        select name.Replace('_', ' ')
            + (name.EndsWith("loss", StringComparison.Ordinal) ? Invariant($" {score:G4}") : Invariant($" {100 * score:0.0}%"));
}
