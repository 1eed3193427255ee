namespace TorchAdmm.Tests;

/// <summary>An operator who reads a log can tell how a run stands.</summary>
[Trait("Speed", "Slow")]
public sealed class StatusTests
{
    [FactNeeding(NatsServer.Program)]
    public void A_run_that_is_stuck_still_says_where_it_is_and_whom_it_waits_for()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 6000");
        sites.StartAll();
        sites[0].WaitToSay("round ");

        sites[1].Signal("STOP");
        int said = sites[0].Error.Length;
        sites[0].WaitToSay("has waited 10 s");
        sites[0].WaitUntil(() => sites[0].Error.Split("has waited 10 s")[1].Contains("round ", StringComparison.Ordinal));

        const string Line =
            @"round \d+/6000  \d+ (s|min) left  [\d.]+ [kM]B sent  2 agents  waiting for agent 1 \((9\d|100)% of the time\)";
        Assert.Matches(Line, sites[0].Error[said..]);
    }

    [FactNeeding(NatsServer.Program)]
    public void A_tolerant_site_says_who_is_there()
    {
        using var sites = new Consortium(3, $"--data {Repository.Digits} --model logistic --rounds 3000 --mode tolerant --silence 1.5");
        sites.StartAll();
        sites[0].WaitToSay("round ");
        Assert.Contains("sent  with agents 1 and 2", sites[0].Error, StringComparison.Ordinal);

        sites[2].Kill();

        sites[0].WaitForExit().Succeeded().Said("sent  with agent 1, without agent 2");
    }
}
