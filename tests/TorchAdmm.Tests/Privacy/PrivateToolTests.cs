using System.Text.Json;

namespace TorchAdmm.Tests;

/// <summary>The tool's flags for privacy, in one process.</summary>
public sealed class PrivateToolTests : IDisposable
{
    private const string Brief = "--agents 2 --rounds 150";

    private readonly TempFolder _folder = new();
    private readonly Ward _ward = new(0, Rows: 2000);

    private string Table => _folder.Write("ward.csv", _ward.Table());

    public void Dispose() => _folder.Dispose();

    [Fact]
    public void A_table_trains_with_only_a_budget_and_all_that_was_spent_adds_up_to_it()
    {
        var result = Tool.Run($"train --data {Table} {Brief} --epsilon 3 --out {_folder["out"]} --json");

        Assert.InRange(result["test_accuracy"], 0.88, 1);
        var sites = result.Json.GetProperty("privacy").EnumerateArray().ToList();
        Assert.Equal(2, sites.Count);
        Assert.All(sites, site =>
        {
            var others = site.GetProperty("also_spent").EnumerateArray().ToList();
            double delta = site.GetProperty("delta").GetDouble() - others.Sum(expense => expense.GetProperty("delta").GetDouble());
            double epsilon = Accountant.Epsilon([.. others.Append(site).Select(ReleaseOf)], delta);
            Assert.InRange(epsilon, 2.95, 3);
            Assert.Equal(epsilon, site.GetProperty("epsilon").GetDouble(), 1e-3);
        });
        Assert.Contains("Not protected", File.ReadAllText(_folder["out/report.html"]), StringComparison.Ordinal);
        string model = File.ReadAllText(_folder["out/model.json"]);
        _ward.HasNoSecretIn(model);
        Assert.InRange(Tool.Run($"evaluate --model {_folder["out"]} --data {Table} --json")["accuracy"], 0.88, 1);
    }

    [Fact]
    public void A_label_that_is_a_number_is_learned_in_its_own_units()
    {
        string table = _folder.Write("values.csv", new Clinic(0, HasValues: true) { Rows = 4000 }.Table());

        Tool.Run($"train --data {table} {Brief} --model linear --epsilon 3 --out {_folder["out"]}").Succeeded();

        // The label's own deviation is 23, and its noise is 3.
        Assert.InRange(Tool.Run($"evaluate --model {_folder["out"]} --data {table} --json")["rmse"], 3, 6);
    }

    [Theory]
    [InlineData(3, "3 classes")]
    [InlineData(60, "a value")]
    public void A_label_of_whole_numbers_is_a_class_if_they_are_few(int kinds, string announced)
    {
        string table = _folder.Write(
            "whole.csv",
            "x,y\n" + string.Concat(Enumerable.Range(0, 900).Select(row => $"{row % 7}.5,{20 + row % kinds}\n"))
        );

        Tool.Run($"train --data {table} --epsilon 3 --dry-run").Succeeded().Said(announced);
    }

    [Fact]
    public void A_public_schema_leaves_the_budget_to_training_and_names_rare_categories()
    {
        string schema = _folder.Write(
            "public.csv",
            $"diagnosis,glucose,pressure,outcome\nasthma,90.5,71.5,admitted\ndiabetes,130.5,89.5,discharged\n{_ward.RareDisease},110.5,80.5,admitted"
        );

        var result = Tool.Run($"train --data {Table} {Brief} --epsilon 3 --schema {schema} --out {_folder["out"]} --json");

        Assert.InRange(result["test_accuracy"], 0.9, 1);
        var expense = Assert.Single(result.Json.GetProperty("privacy")[0].GetProperty("also_spent").EnumerateArray());
        Assert.Equal("the number of rows", expense.GetProperty("for").GetString());
        Assert.Contains(_ward.RareDisease, File.ReadAllText(_folder["out/model.json"]), StringComparison.Ordinal);
    }

    [Fact]
    public void Resuming_a_finished_run_spends_nothing_and_keeps_its_model()
    {
        var first = Tool.Run($"train --data {Table} {Brief} --epsilon 3 --out {_folder["out"]} --json");
        byte[] weights = File.ReadAllBytes(_folder["out/weights.dat"]);

        var again = Tool.Run($"train --data {Table} {Brief} --epsilon 3 --out {_folder["out"]} --json --resume");

        Assert.Equal(first.Json.GetProperty("privacy").GetRawText(), again.Json.GetProperty("privacy").GetRawText());
        Assert.Equal(weights, File.ReadAllBytes(_folder["out/weights.dat"]));
    }

    [Theory]
    [InlineData("")]
    [InlineData("--epsilon 3")]
    public void A_dry_run_prints_the_common_categories_and_no_secret_and_needs_no_server(string budget)
    {
        string nowhere = $"--transport nats://127.0.0.1:{NatsServer.FreePort()} --run-id r --agents 3 --rank 1";

        var result = Tool.Run($"train --data {Table} --partition own {nowhere} {budget} --dry-run --out {_folder["out"]}").Succeeded();

        Assert.Contains("asthma", result.Output, StringComparison.Ordinal);
        _ward.HasNoSecretIn(result.Output);
        Assert.False(Directory.Exists(_folder["out"]));
    }

    [Theory]
    [InlineData("contact", "user{0}@example.org", false)]
    [InlineData("seen_by", "Doctor A{1}", false)]
    [InlineData("reference", "AB-{0:00000}", false)]
    [InlineData("surname", "x{1}", false)]
    [InlineData("district", "north-{1}", true)]
    public void A_column_of_names_or_ids_stays_at_home_however_common_each_is(string column, string format, bool isSent)
    {
        string Cell(int row) => string.Format(null, format, row % 20, (char)('a' + row % 20));
        string table = _folder.Write(
            "table.csv",
            $"{column},x,y\n" + string.Concat(Enumerable.Range(0, 800).Select(row => $"{Cell(row)},{row % 7}.5,{row % 2}\n"))
        );

        Assert.Equal(isSent, Tool.Run($"train --data {table} --dry-run").Succeeded().Output.Contains(Cell(3), StringComparison.Ordinal));
        Assert.Contains(Cell(3), Tool.Run($"train --data {table} --dry-run --share {column}").Output, StringComparison.Ordinal);
    }

    [Theory]
    [InlineData("--epsilon 0", "--epsilon must be")]
    [InlineData("--epsilon 3 --delta 0.5", "--delta must be")]
    [InlineData("--delta 1e-5", "Add one such as --epsilon 3")]
    [InlineData("--epsilon 1,2,3", "3 values of ε for 2 agents")]
    [InlineData("--epsilon 3 --tune", "--tune reads the rows without noise")]
    [InlineData("--epsilon 3 --validation 0.1", "Early stopping reads the rows without noise")]
    [InlineData("--epsilon 3 --share diagnosis", "--share would send values without noise")]
    [InlineData("--epsilon 3 --label patient", "--schema")]
    public void What_would_break_the_guarantee_is_refused(string flags, string message) =>
        Tool.Run($"train --data {Table} {Brief} {flags}").Failed(2, message);

    private static Release ReleaseOf(JsonElement entry) =>
        new(
            entry.GetProperty("noise_multiplier").GetDouble(),
            entry.GetProperty("sample_rate").GetDouble(),
            entry.GetProperty("steps").GetInt32()
        );
}
