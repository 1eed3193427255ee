namespace TorchAdmm;

/// <summary>
/// Begins a run again at a lower learning rate when an automatic one diverges. The result is that of a run which had the lower rate
/// from the start, under every rule.
/// </summary>
internal static class BackOff
{
    public const int MaxTimes = 6;

    /// <param name="given">The user's options, before anything is filled in.</param>
    /// <remarks>Under privacy, beginning again would tell the others of exact losses, and would need a second budget.</remarks>
    public static bool Suits(TrainingOptions given) => given is { LearningRate: null, HasOptimizer: false, Privacy: null };

    public static double Lowered(double rate, int times) => times == 0 ? rate : Lowered(AutomaticSettings.Rounded(rate / 4), times - 1);

    public static TRun Train<TRun>(ReplicaHost host, Func<RunResult, TRun> wrap, CancellationToken cancellationToken)
        where TRun : TrainingRun
    {
        int? badRound = null;
        while (true)
        {
            try
            {
                return new TrainingLoop(host).Run(wrap, cancellationToken);
            }
            // A gradient that is spoilt in the same round at two rates is the fault of a row.
            catch (DivergenceException e) when (host.MayBackOff && e.Round > 0 && e.Round != badRound && !IsOfScale(host, e))
            {
                badRound = e.Parameter is null ? null : e.Round;
            }
            catch (PeerException e) when (host.MayBackOff && e.AsksToBeginAgain) { }
            catch (Exception e) when (e is not OperationCanceledException)
            {
                // An error may quote a row.
                host.Leave(Farewell.Failed(host.Ledger is null ? e.Message : "Under privacy, the reason is only on its own screen."));
                throw;
            }

            double rate = host.Options.LearningRate!.Value;
            host.Options.Log.BackingOff(host.Round, rate, Lowered(rate, times: 1));
            host.BeginAgain();
        }
    }

    // A rate low enough for one agent that is wildly scaled would leave all the others untrained.
    private static bool IsOfScale(ReplicaHost host, DivergenceException failure) =>
        failure.IsOfScale
        || host.Replicas.Exists(replica => replica.Rank == failure.Agent && replica.Optimizer.Agent.Rule.Guard?.IsOutOfScale == true);
}
