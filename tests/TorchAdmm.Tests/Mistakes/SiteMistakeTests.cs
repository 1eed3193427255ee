using System.Text.RegularExpressions;

namespace TorchAdmm.Tests;

/// <summary>Three processes with tables of their own, of which the last has a mistake.</summary>
[Trait("Speed", "Slow")]
public sealed class SiteMistakeTests
{
    private const int Sites = 3;
    private const int Wrong = 2;

    [FactNeeding(NatsServer.Program)]
    public void Other_units_stop_every_site_with_both_figures()
    {
        using var sites = Start(new(0) { Mistake = "units" });

        Assert.All(sites.WaitForExit(), result =>
            result.Failed(
                2,
                "At agent 2, column 'size' is typically of size 14,000, against 14 at agent",
                "'mass'",
                "the same units",
                "--accept-difference size,mass"
            )
        );
        Assert.All(Enumerable.Range(0, Sites), rank => Assert.False(File.Exists(Path.Combine(sites.Out(rank), "weights.dat"))));
    }

    [TheoryNeeding(NatsServer.Program)]
    [InlineData("-999", "At agent 2, column 'size' is -999 in 10% of the rows", "--missing-code size=-999,age=-999")]
    [InlineData("9999", "At agent 2, the label 'result' is 9999 in 5% of the rows", "--missing-code result=9999")]
    [InlineData("letters", "At agent 2, the label 'result' has the classes 'B' and 'M'", "--map-labels B=benign,M=malignant")]
    [InlineData("swapped", "At agent 2, the label 'result' seems to have", "--map-labels benign=malignant,malignant=benign")]
    public void A_mistake_is_refused_by_name_at_every_site_and_the_advised_flag_mends_it(string mistake, string finding, string remedy)
    {
        var clinic = new Clinic(0, HasValues: mistake == "9999") { Mistake = mistake };
        using (var sites = Start(clinic))
            Assert.All(sites.WaitForExit(), result => result.Failed(2, finding, $"pass {remedy} at agent 2"));

        using var mended = Start(clinic, remedy);

        Assert.All(mended.WaitForExit(), result => result.Succeeded().NeverSaid("warning"));
        IsAsGoodAsAClean(mended, clinic);
    }

    [FactNeeding(NatsServer.Program)]
    public void A_site_that_has_its_difference_accepted_is_named_at_the_end_if_it_opposed_the_others()
    {
        using var sites = Start(new(0) { Mistake = "swapped" }, "--accept-difference result");

        Assert.All(sites.WaitForExit(), result =>
        {
            result.Said("warning: The rows of agent 2 teach the opposite of the others'");
            Assert.Equal(Wrong, Assert.Single(result.Json.GetProperty("misfits").EnumerateArray()).GetProperty("rank").GetInt32());
        });
    }

    [FactNeeding(NatsServer.Program)]
    public void A_late_joiner_in_other_units_is_turned_away_and_the_rest_go_on()
    {
        const string Finding = "At agent 2, column 'size' is typically of size 14,000, against 14";
        var clinic = new Clinic(0, HasValues: true) { Mistake = "units" };
        using var sites = new Consortium(
            Sites,
            $"--partition own --model linear --mode tolerant --min-agents 2 --timeout 3 --rounds 25000"
        );
        sites.Start(0, Flags(sites, 0, clinic));
        sites.Start(1, Flags(sites, 1, clinic));
        sites[0].WaitToSay("round");

        sites.Start(Wrong, Flags(sites, Wrong, clinic)).WaitForExit().Failed(2, Finding, "the same units");

        Assert.All(sites.WaitForExit(0, 1), result =>
        {
            result.Succeeded().Said(Finding);
            Assert.Equal([0, 1], result.Ranks("agents_covered"));
        });
        IsAsGoodAsAClean(sites, clinic);
    }

    [FactNeeding(NatsServer.Program)]
    public void A_site_that_cannot_read_its_table_is_waited_for_until_it_has_met_the_others_and_then_stops_them()
    {
        using var sites = new Consortium(2, $"--partition own --model logistic --rounds 20");
        string unlabelled = Regex.Replace(new Clinic(1).Table(), "benign|malignant", "");
        sites.Start(0, Flags(sites, 0, new(0)));

        sites.Start(1, $"--data {sites.Folder.Write("empty.csv", Clinic.Header)}").WaitForExit().Failed(2, "no rows");
        sites.Start(1, $"--data {sites.Folder.Write("unlabelled.csv", unlabelled)}").WaitForExit().Failed(2, "the label is missing");

        sites[0].WaitForExit().Failed(1, "Agent 1 could not prepare its table");
    }

    private static Consortium Start(Clinic wrong, string flagsThere = "")
    {
        var sites = new Consortium(Sites, $"--partition own --model {ModelFor(wrong)} --rounds 600");
        for (int rank = 0; rank < Sites; rank++)
            sites.Start(rank, $"{Flags(sites, rank, wrong)} {(rank == Wrong ? flagsThere : "")}");
        return sites;
    }

    private static string ModelFor(Clinic clinic) => clinic.HasValues ? "linear" : "logistic";

    private static string Flags(Consortium sites, int rank, Clinic wrong) =>
        $"--data {sites.Folder.Write($"site{rank}.csv", (wrong with { Seed = rank, Mistake = rank == Wrong ? wrong.Mistake : "" }).Table())}";

    /// <summary>On fresh rows, the first site's model is within 3 points or 25% of RMSE of one trained on the clean tables.</summary>
    private static void IsAsGoodAsAClean(Consortium sites, Clinic wrong)
    {
        var clean = wrong with { Mistake = "" };
        string joined = sites.Folder.Write(
            "clean.csv",
            Clinic.Joined([.. Enumerable.Range(0, Sites).Select(rank => clean with { Seed = rank })])
        );
        Tool.Run($"train --data {joined} --partition column:clinic --model {ModelFor(clean)} --rounds 600 --out {sites.Folder["clean"]}")
            .Succeeded();
        string fresh = sites.Folder.Write("fresh.csv", (clean with { Seed = 99, Rows = 2000 }).Table());
        double Score(string model) => Tool.Run($"evaluate --model {model} --data {fresh} --json")[clean.HasValues ? "rmse" : "accuracy"];

        double usual = Score(sites.Folder["clean"]);
        double actual = Score(sites.Out(0));

        Assert.True(clean.HasValues ? actual <= 1.25 * usual : actual >= usual - 0.03, $"{actual} against {usual}");
    }
}
