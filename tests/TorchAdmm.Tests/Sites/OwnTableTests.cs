namespace TorchAdmm.Tests;

/// <summary>Sites with tables of their own are told which flag they forgot.</summary>
[Trait("Speed", "Slow")]
public sealed class OwnTableTests
{
    // Two tables of the same categories have the same schema, so only their rows tell them apart.
    [TheoryNeeding(NatsServer.Program)]
    [InlineData("--ignore kind", "--ignore kind")]
    [InlineData("--ignore x", "--ignore x")]
    [InlineData("--partition own", "")]
    public void Every_site_names_the_flag(string first, string second)
    {
        using var sites = new Consortium(2, $"--model logistic --rounds 20");

        sites.Start(0, $"--data {Table(sites, shift: 3)} {first}");
        sites.Start(1, $"--data {Table(sites, shift: -5)} {second}");

        Assert.All(sites.WaitForExit(), result => result.Failed(1, "give every site --partition own"));
    }

    [FactNeeding(NatsServer.Program)]
    public void Sites_that_share_a_table_and_differ_in_something_else_get_no_such_advice()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 20");

        sites.Start(0, "--seed 1");
        sites.Start(1, "--seed 2");

        Assert.All(sites.WaitForExit(), result =>
        {
            result.Failed(1, "the seed is");
            result.NeverSaid("--partition own");
        });
    }

    private static string Table(Consortium sites, int shift)
    {
        var rows = Enumerable.Range(shift - 20, 41).Select(x => $"{x}.5,{(x % 2 == 0 ? "even" : "odd")},{(x < 0 ? "low" : "high")}\n");
        return sites.Folder.Write($"site{shift}.csv", "x,kind,y\n" + string.Concat(rows));
    }
}
