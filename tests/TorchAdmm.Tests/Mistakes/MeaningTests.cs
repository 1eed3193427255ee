using TorchAdmm.Cli;

namespace TorchAdmm.Tests;

/// <summary>A declared missing code must act as an empty cell does, and a mapped label as its new name.</summary>
public sealed class MeaningTests : IDisposable
{
    private static readonly string Coded = new Clinic(0) { Mistake = "-999", Rows = 60 }.Table();

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Theory]
    [InlineData("-999")]
    [InlineData("size=-999.0,age=-999")]
    public void A_missing_code_is_an_empty_cell_in_training_and_in_the_models_later_use(string codes)
    {
        string coded = _folder.Write("coded.csv", Coded);
        string blank = _folder.Write("blank.csv", Coded.Replace("-999", "", StringComparison.Ordinal));

        Train(coded, "ofCoded", $"--missing-code {codes}");
        Train(blank, "ofBlank", "--missing mean");

        Assert.Equal(Use("predict", "ofBlank", blank), Use("predict", "ofCoded", coded));
        Assert.Equal(Use("evaluate --json", "ofBlank", blank), Use("evaluate --json", "ofCoded", coded));
    }

    [Fact]
    public void Mapped_labels_may_trade_places()
    {
        string right = _folder.Write("right.csv", new Clinic(0) { Rows = 60 }.Table());
        string swapped = _folder.Write("swapped.csv", new Clinic(0) { Rows = 60, Mistake = "swapped" }.Table());

        Train(right, "ofRight");
        Train(swapped, "ofSwapped", "--map-labels benign=malignant,malignant=benign,unknown=benign").Said("No row of", "'unknown'");

        Assert.Equal(Use("predict", "ofRight", right), Use("predict", "ofSwapped", right));
    }

    [Theory]
    [InlineData("--map-labels B", "pairs such as B=benign")]
    [InlineData("--map-labels B=x,B=y", "'B' twice")]
    [InlineData("--missing-code age=", "a column and a value")]
    [InlineData("--missing-code aje=-999", "no column 'aje'")]
    public void A_slip_in_the_flag_is_explained(string flag, string advice) =>
        Tool.Run($"train --data {_folder.Write("coded.csv", Coded)} {flag}").Failed(2, advice);

    [Fact]
    public void Any_pair_of_names_is_read_back()
    {
        var random = new Random(1);
        string[] parts = ["a", "Ö", "50K", "<=", ">=", ">5", "-", "9.5", "x y"];
        string Name() => string.Concat(random.GetItems(parts, random.Next(1, 4)));
        for (int trial = 0; trial < 500; trial++)
        {
            string old = Name();
            string renamed = Name();

            var meanings = MeaningSpecs.Parse([$"{old}={renamed}"], [$"{old} = {renamed}"]);

            Assert.Equal(KeyValuePair.Create(old, renamed), Assert.Single(meanings.Labels));
            Assert.Equal(new(renamed, Column: old), Assert.Single(meanings.MissingCodes));
        }
    }

    private ToolResult Train(string table, string model, string flags = "") =>
        Tool.Run($"train --data {table} --agents 2 --rounds 20 --out {_folder[model]} {flags}").Succeeded();

    private string Use(string command, string model, string table)
    {
        string[] words = command.Split(' ');
        return Tool.Run($"{words[0]} --model {_folder[model]} --data {table} {words.ElementAtOrDefault(1) ?? ""}").Succeeded().Output;
    }
}
