namespace TorchAdmm.Tests;

/// <summary>When the server dies for good, the sites say so, and lose nothing that they had.</summary>
[Trait("Speed", "Slow")]
public sealed class OutageTests
{
    [FactNeeding(NatsServer.Program)]
    public void Synchronous_sites_name_the_server_and_the_reason_and_blame_no_peer()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 8000 --timeout 7");
        sites.StartAll();
        sites[0].WaitToSay("round ");

        sites.Server.Kill();

        Assert.All(sites.WaitForExit(), result =>
        {
            result.Failed(1, "could not reconnect", "Add --resume");
            Assert.Matches($@"error: Agent \d has had no connection to the NATS server at {sites.Server.Url} for \d+ s: .*refused", result.Error);
            result.NeverSaid("has not answered");
            result.NeverSaid("has waited");
        });
    }

    [TheoryNeeding(NatsServer.Program)]
    [InlineData("synchronous")]
    [InlineData("tolerant")]
    public void A_site_that_waits_for_the_others_to_start_names_the_server(string mode)
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --mode {mode} --timeout 3");
        sites.Start(0).WaitToSay("Predicting");

        sites.Server.Kill();

        sites[0].WaitForExit().Failed(1, $"error: Agent 0 has had no connection to the NATS server at {sites.Server.Url}");
    }
}
