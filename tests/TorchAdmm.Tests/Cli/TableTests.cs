using System.Globalization;
using System.IO.Compression;
using System.Text;
using System.Text.RegularExpressions;

namespace TorchAdmm.Tests;

public sealed partial class TableTests : IDisposable
{
    private const string Quick = "--agents 2 --rounds 20 --model mlp:4 --ignore id";

    private static readonly string Clean = MakeClean();

    private static readonly Dictionary<string, Func<string, byte[]>> Forms = new()
    {
        ["semicolons"] = text => Utf8(text.Replace(',', ';')),
        ["tabs"] = text => Utf8(text.Replace(',', '\t')),
        ["decimal commas"] = text => Utf8(text.Replace(',', ';').Replace('.', ',')),
        ["quoted decimal commas"] = text => Utf8(Cells(text, cell => $"\"{cell.Replace('.', ',')}\"")),
        ["thousands separators"] = text => Utf8(Thousands().Replace(text, "\"$1,$2\"")),
        ["German thousands"] = text =>
            Utf8(
                Thousands()
                    .Replace(text.Replace(',', ';'), match => $"{match.Groups[1]}'{match.Groups[2]}")
                    .Replace('.', ',')
                    .Replace('\'', '.')
            ),
        ["byte-order mark"] = text => [.. Encoding.UTF8.Preamble, .. Utf8(text)],
        ["UTF-16"] = text => [.. Encoding.Unicode.Preamble, .. Encoding.Unicode.GetBytes(text.Replace(',', '\t'))],
        ["UTF-16 big-endian without a mark"] = Encoding.BigEndianUnicode.GetBytes,
        ["Windows-1252"] = Encoding.Latin1.GetBytes,
        ["decomposed accents"] = text => Utf8(text.Normalize(NormalizationForm.FormD)),
        ["CRLF"] = text => Utf8(text.ReplaceLineEndings("\r\n")),
        ["CR"] = text => Utf8(text.ReplaceLineEndings("\r")),
        ["no final newline"] = text => Utf8(text.TrimEnd()),
        ["quotes and spaces"] = text => Utf8(Cells(text, cell => $" \"{cell} \" ")),
        ["blank rows"] = text => Utf8("\n" + text.Replace("\n", "\n,,,,\n \n", StringComparison.Ordinal)),
        ["title"] = text => Utf8("Survey, spring\n\n" + text),
        ["padded title"] = text => Utf8("Survey,,,,\nExported,2024,,,\n,,,,\n" + text),
        ["separator hint"] = text => Utf8("sep=;\n" + text.Replace(',', ';')),
        ["trailing delimiter"] = text => Utf8(text.Replace("\n", ",\n", StringComparison.Ordinal)),
        ["row numbers"] = text => Utf8(string.Join('\n', text.TrimEnd().Split('\n').Select((line, i) => (i == 0 ? "," : $"{i},") + line))),
        ["upper-case header"] = text => Utf8(text[..text.IndexOf('\n')].ToUpperInvariant() + text[text.IndexOf('\n')..]),
        ["inch marks"] = text => Utf8(text.Replace("\nr", "\n5\" r", StringComparison.Ordinal)),
        ["an empty column"] = text => Utf8("notes," + text.TrimEnd().Replace("\n", "\n,", StringComparison.Ordinal)),
        ["gzip"] = text => Gzip(Utf8(text)),
    };

    private readonly TempFolder _folder = new();

    public static TheoryData<string> FormNames => [.. Forms.Keys];

    public void Dispose() => _folder.Dispose();

    [Theory]
    [MemberData(nameof(FormNames))]
    [Trait("Speed", "Slow")]
    public void Every_form_trains_and_predicts_as_the_clean_file_does(string form)
    {
        string clean = _folder.Write("clean.csv", Clean),
            variant = _folder.Write("variant.csv", Forms[form](Clean));

        Assert.Equal(Train(clean, "clean")["train_loss"], Train(variant, "variant")["train_loss"]);
        Assert.Equal(Predict(clean, "clean").Output, Predict(variant, "clean").Succeeded().Output);
        Assert.Equal(Predict(clean, "clean").Output, Predict(clean, "variant").Succeeded().Output);
    }

    [Fact]
    public void The_machines_culture_changes_nothing()
    {
        string path = _folder.Write("clean.csv", Clean);
        Train(path, "model").Succeeded();
        using var german = ChildProcess.OfTool($"predict --model {_folder["model"]} --data {path}", ("LC_ALL", "de_DE.UTF-8"));

        Assert.Equal(Predict(path, "model").Output, german.WaitForExit().Output);
    }

    [Theory]
    [InlineData("")]
    [InlineData("NA")]
    [InlineData("1.2.3")]
    [InlineData("12 kg")]
    [InlineData("inf")]
    public void A_bad_number_is_named_and_can_be_dropped_or_filled_in(string cell)
    {
        string[] lines = Clean.Split('\n');
        string bad = _folder.Write("bad.csv", string.Join('\n', [.. lines[..6], $"x,{cell},1000.5,Köln,sí", .. lines[6..]]));

        Train(bad, "model").Failed(2, $"{bad}, line 7, column 'größe'", "--missing drop|mean");
        Assert.Equal(
            Train(_folder.Write("clean.csv", Clean), "model")["train_loss"],
            Train(bad, "dropped", "--missing drop")["train_loss"]
        );
        Predict(bad, "model").Failed(2, "line 7");
        Assert.Equal("", Predict(bad, "model").Output);

        double mean = StoredModel.Load(_folder["model"]).Recipe.Schema.Features[0].Mean;
        string filled = _folder.Write(
            "filled.csv",
            string.Join('\n', [.. lines[..6], FormattableString.Invariant($"x,{mean},1000.5,Köln,sí"), .. lines[6..]])
        );
        Assert.Equal(Predict(filled, "model").Output, Predict(bad, "model", "--missing mean").Output);
    }

    [Theory]
    [InlineData("a;b\n1,234;x\n2,345;y\n", "--decimal")]
    [InlineData("1.5,2.5,0\n2.5,1.5,1\n", "--header no")]
    [InlineData("a,a,b\n1,2,x\n", "two columns are named 'a'")]
    [InlineData("a,b,c\n1,2,x\n1,2,5,y\n3,4,x\n", "line 3: 4 cells")]
    [InlineData("a,b,c\n1,2,x\n1,2,x\n3,4,x\n1,\"2,y\n3,4,x\n", "line 5: a quote")]
    [InlineData("a,b\n", "no rows")]
    [InlineData("", "is empty")]
    [InlineData("a,b\n1,x\n2,x\n", "nothing to learn")]
    [InlineData("PK\u0003\u0004 workbook", "Save the table as CSV")]
    public void A_file_that_cannot_be_read_for_sure_is_refused(string text, string message) =>
        Tool.Run($"train --data {_folder.Write("table.csv", text)} --agents 1").Failed(2, message);

    [Fact]
    public void One_stray_byte_does_not_turn_unicode_into_a_code_page() =>
        Train(_folder.Write("stray.csv", [.. Utf8(Clean), 0xff, .. "r,1,1,K,no\n"u8]), "model").Failed(2, "line 42: a byte is not UTF-8");

    [Fact]
    public void Limits_are_refused()
    {
        void Refused(byte[] bytes, string message) => Tool.Run($"train --data {_folder.Write("table", bytes)}").Failed(2, message);

        Refused(Utf8(string.Join(',', Enumerable.Range(0, 20_001).Select(i => $"c{i}"))), "limit of 20,000");
        Refused(Utf8($"a,b\n1,x\n2,{new string('y', 10_001)}\n"), "line 3: the cell in column 2");
        Refused(Utf8("a,b\n" + string.Concat(Enumerable.Range(0, 2000).Select(i => $"n{i},{i % 2}\n"))), "line 1002, column 'a'");
        Refused(Gzip(Utf8(new string('1', 5_000_000))), "limit of 4 MB");
        Refused(Gzip(Utf8(Clean))[..^30], "cut-off gzip");
        Refused([.. Enumerable.Repeat(Gzip(Utf8(new string('\n', 20_000_000))), 101).SelectMany(member => member)], "limit of 2 GB");
    }

    [Fact]
    public void Scaling_and_categories_come_from_the_training_rows_alone()
    {
        string train = _folder.Write("train.csv", "x,c,y\n1,a,p\n3,b,q\n"),
            test = _folder.Write("test.csv", "Y,C,X\np,z,1000\n");
        Tool.Run($"train --data {train} --test {test} --agents 1 --rounds 1 --out {_folder.Path}").Succeeded();
        using var stored = StoredModel.Load(_folder.Path);
        Assert.Equal((2, 1), (stored.Recipe.Schema.Features[0].Shift, stored.Recipe.Schema.Features[0].Scale));
        Assert.Equal(["a", "b"], stored.Recipe.Schema.Features[1].Categories);

        Tool.Run(
                $"train --data {_folder.Write("all.csv", "x,y\n" + string.Concat(Enumerable.Range(0, 10).Select(i => $"{1 << i},{i % 2}\n")))} --agents 1 --rounds 1 --out {_folder.Path}"
            )
            .Succeeded();
        using var held = StoredModel.Load(_folder.Path);

        // Each row is one bit of the sum.
        Assert.Equal(8u, uint.PopCount((uint)Math.Round(8 * held.Recipe.Schema.Features[0].Shift)));
    }

    [Fact]
    public void Predictions_hold_no_formula_and_regression_is_in_the_labels_units()
    {
        string path = _folder.Write(
            "table.csv",
            "id,x,y,v\n" + string.Concat(Enumerable.Range(0, 40).Select(i => $"@{i},{i},{(i < 20 ? "=1+1" : "-2")},{5000 - 300 * i}\n"))
        );
        Tool.Run($"train --data {path} --label y --categorical y --ignore id,v --agents 2 --rounds 200 --out {_folder["classes"]}")
            .Succeeded();
        Tool.Run($"train --data {path} --model linear --ignore id --ignore y --agents 2 --rounds 500 --out {_folder["values"]}")
            .Succeeded();
        string[] classes = Predict(path, "classes", "--keep id").Output.Split('\n');

        Assert.Equal("id,prediction,probability_-2,probability_=1+1", classes[0]);
        Assert.StartsWith("'@0,'=1+1,", classes[1], StringComparison.Ordinal);
        Assert.StartsWith("'@39,-2,0.9", classes[40], StringComparison.Ordinal);
        Assert.Equal(-6700, double.Parse(Predict(path, "values").Output.Split('\n')[40], CultureInfo.InvariantCulture), 1.0);
    }

    [Fact]
    public void Numbers_parse_as_every_culture_formats_them()
    {
        var random = new Random(1);
        foreach (var (mark, group) in new[] { (".", ","), (",", "."), (",", "\u202f"), (".", "'") })
        {
            var format = new NumberFormatInfo
            {
                NumberDecimalSeparator = mark,
                NumberGroupSeparator = group,
                NegativeSign = group == "'" ? "\u2212" : "-",
            };
            for (int trial = 0; trial < 300; trial++)
            {
                double value = Math.Round((random.NextDouble() - 0.5) * Math.Pow(10, random.Next(9)), 4);
                Assert.All(new[] { "N4", "F4", "E14" }, style =>
                    Assert.Equal(value, NumberText.Parse(value.ToString(style, format), mark[0]), 1e-7)
                );
            }
        }

        Assert.All(new[] { "1,23", "12,34,567", "0,123", "1.2.3", "--1", "1e", "NaN", "1e999", "2024-01-05", "0x10" }, text =>
            Assert.True(double.IsNaN(NumberText.Parse(text, '.')))
        );
    }

    [Fact]
    public void A_mangled_table_or_model_never_crashes_the_tool()
    {
        var random = new Random(2);
        string clean = _folder.Write("clean.csv", Clean);
        Train(clean, "model").Succeeded();
        byte[] manifest = File.ReadAllBytes(_folder["model/model.json"]);
        for (int trial = 0; trial < 150; trial++)
        {
            _folder.Write("model/model.json", trial % 2 == 0 ? manifest : Fuzz.Mangle([.. manifest], random));
            Assert.Contains(
                Predict(trial % 2 == 0 ? _folder.Write("mangled.csv", Fuzz.Mangle(Utf8(Clean), random)) : clean, "model").Status,
                new[] { 0, 2 }
            );
        }
    }

    private static string MakeClean()
    {
        var random = new Random(1);
        return "id,größe,income,city,answer\n"
            + string.Concat(
                Enumerable
                    .Range(0, 40)
                    .Select(row =>
                        FormattableString.Invariant(
                            $"r{row},{random.NextDouble() * 4 - 2:0.00},{random.Next(1000, 9999)}.5,{(row % 3 == 0 ? "Köln" : "Besançon")},{(random.Next(2) == 0 ? "sí" : "no")}\n"
                        )
                    )
            );
    }

    private static byte[] Utf8(string text) => Encoding.UTF8.GetBytes(text);

    private static string Cells(string text, Func<string, string> change) =>
        string.Join('\n', text.TrimEnd().Split('\n').Select(line => string.Join(',', line.Split(',').Select(change))));

    private static byte[] Gzip(byte[] bytes)
    {
        using var zipped = new MemoryStream();
        using (var stream = new GZipStream(zipped, CompressionLevel.Fastest))
            stream.Write(bytes);
        return zipped.ToArray();
    }

    [GeneratedRegex(@"(\d)(\d{3}\.5)")]
    private static partial Regex Thousands();

    private ToolResult Train(string path, string model, string flags = "") =>
        Tool.Run($"train --data {path} {Quick} --out {_folder[model]} --json {flags}");

    private ToolResult Predict(string path, string model, string flags = "") =>
        Tool.Run($"predict --model {_folder[model]} --data {path} {flags}");
}
