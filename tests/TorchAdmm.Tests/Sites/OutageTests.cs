namespace TorchAdmm.Tests;

/// <summary>When the server dies for good, the sites say so, and lose nothing that they had.</summary>
[Trait("Speed", "Slow")]
public sealed class OutageTests
{
    [FactNeeding(NatsServer.Program)]
    public void Synchronous_sites_name_the_server_and_the_reason_and_blame_no_peer()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 4000 --timeout 7");
        sites.StartAll();
        sites[0].WaitToSay("round ");

        sites.Server.Kill();

        Assert.All(sites.WaitForExit(), result =>
        {
            result.Failed(1, "could not reconnect", "Add --resume");
            Assert.Matches(
                $@"error: Agent \d has had no connection to the NATS server at {sites.Server.Url} for \d+ s: .*refused",
                result.Error
            );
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

    [FactNeeding(NatsServer.Program)]
    public void A_model_trained_alone_does_not_replace_the_joint_one()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --mode tolerant --silence 1 --timeout 3");
        sites.StartAll("--rounds 200");
        Assert.All(sites.WaitForExit(), result => result.Succeeded());
        byte[] joint = sites.Weights(0);

        // The second site's model is like one of the first release, whose summary did not say whom it covers.
        File.WriteAllText(Path.Combine(sites.Out(1), "summary.json"), "{}");
        sites.StartAll("--rounds 3000");
        Array.ForEach([0, 1], rank => sites[rank].WaitToSay("round "));
        sites.Server.Kill();

        Assert.All(sites.WaitForExit().Index(), site =>
        {
            string aside = Path.Combine(sites.Out(site.Index), "partial-1");
            site.Item.Failed(1, $"covers only agent {site.Index}, so it is in {aside}", "still holds an earlier model", sites.Server.Url);
            site.Item.NeverSaid("is slowing");
            Assert.Equal(joint, sites.Weights(site.Index));
            Tool.Run($"predict --model {aside} --data {Repository.Digits}").Succeeded();
        });
    }

    [FactNeeding(NatsServer.Program)]
    public void A_whole_run_of_fewer_agents_replaces_a_model_as_it_was_asked_to()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 50 --mode tolerant");
        Tool.Run($"train --data {Repository.Digits} --model logistic --rounds 50 --agents 8 --out {sites.Out(0)}").Succeeded();

        sites.StartAll();

        Assert.All(sites.WaitForExit(), result => result.Succeeded());
        Assert.Equal(sites.Weights(1), sites.Weights(0));
    }
}
