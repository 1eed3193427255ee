using System.Text.Json;
using Microsoft.ML.OnnxRuntime;
using Microsoft.ML.OnnxRuntime.Tensors;

namespace TorchAdmm.Tests;

/// <summary>ONNX Runtime must give from an exported file what <c>predict</c> gives from the folder.</summary>
public sealed class ExportTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Theory]
    [InlineData("--model logistic --label two")]
    [InlineData("--model linear --label value")]
    [InlineData("--model mlp:6,5 --label value --dtype float64")]
    [InlineData("--model mlp:6 --label three")]
    [InlineData("--model mlp:6 --label three --loss hinge")]
    [InlineData("--model mlp:6 --label three --loss squared")]
    [InlineData("--model logistic --label two --ignore day,big,value")]
    public void A_table_with_categories_dates_and_gaps(string flags)
    {
        var random = new Random(1);
        string Rows(string town) =>
            "day,town,big,three,two,value\n"
            + string.Concat(
                Enumerable
                    .Range(0, 30)
                    .Select(i =>
                        FormattableString.Invariant(
                            $"2031-03-{1 + i:00},{(i % 4 == 0 ? town : "Köln")},{(i == 3 ? "" : 1e9 + random.Next(town == "Bern" ? 500 : 50))},{"abc"[i % 3]},{i % 2 == 0},{0.1 * i + 0.05}\n"
                        )
                    )
            );
        Tool.Run(
                $"train --data {_folder.Write("train.csv", Rows("Oslo"))} --missing mean --agents 2 --rounds 30 --out {_folder.Path} {flags}"
            )
            .Succeeded();

        MatchesPredict(_folder.Path, _folder.Write("new.csv", Rows("Bern")));
    }

    [Theory]
    [InlineData("-999")]
    [InlineData("age=-999")]
    public void A_table_with_a_missing_code(string code)
    {
        string table = _folder.Write("coded.csv", new Clinic(0) { Mistake = "-999", Rows = 40 }.Table());
        Tool.Run($"train --data {table} --missing-code {code} --agents 2 --rounds 30 --out {_folder.Path}").Succeeded();

        MatchesPredict(_folder.Path, table);
    }

    [Fact]
    public void A_table_of_long_tailed_amounts_with_zeros_and_negatives_in_new_rows()
    {
        string table = Repository.Fixture("tables/skewed.csv");
        Tool.Run($"train --data {table} --agents 2 --rounds 30 --out {_folder.Path}").Succeeded();

        MatchesPredict(_folder.Path, _folder.Write("new.csv", File.ReadAllText(table) + "0,-0.3,1e9,-40,1,1,1,1,no\n"));
    }

    [Theory]
    [InlineData("--model cnn")]
    [InlineData("--model cnn:group")]
    [InlineData("--model cnn:group --dtype float64")]
    public void Images(string flags)
    {
        string table = _folder.Write("digits.csv", string.Join('\n', File.ReadLines(Repository.Digits).Take(101)));
        Tool.Run($"train --data {table} --agents 1 --rounds 20 --out {_folder.Path} {flags}").Succeeded();

        MatchesPredict(_folder.Path, table);
    }

    private void MatchesPredict(string model, string table)
    {
        Tool.Run($"export --model {model} --out {_folder["model.onnx"]}").Succeeded();
        string[][] expected =

            [
                .. Tool.Run($"predict --model {model} --data {table}")
                    .Succeeded()
                    .Output.TrimEnd()
                    .Split('\n')[1..]
                    .Select(line => line.Split(',')),
            ],
            rows = [.. File.ReadLines(table).Select(line => line.Split(','))];
        using var session = new InferenceSession(_folder["model.onnx"]);
        string[] Listed(string key) => JsonSerializer.Deserialize<string[]>(session.ModelMetadata.CustomMetadataMap[key])!;
        NamedOnnxValue Input<T>(string name, Func<string, T> read) =>
            NamedOnnxValue.CreateFromTensor(
                name,
                new DenseTensor<T>(
                    rows[1..].SelectMany(row => Listed(name), (row, column) => read(row[Array.IndexOf(rows[0], column)])).ToArray(),
                    [rows.Length - 1, Listed(name).Length]
                )
            );
        static double Number(string cell) =>
            DateOnly.TryParseExact(cell, "yyyy-MM-dd", out var date)
                ? date.DayNumber - new DateOnly(1970, 1, 1).DayNumber
                : NumberText.Parse(cell, '.');

        using var outputs = session.Run([
            .. session.InputNames.Select(name => name == "numbers" ? Input(name, Number) : Input(name, cell => cell)),
        ]);

        if (outputs.Count > 1)
            Assert.Equal(expected.Select(row => row[0]), outputs[0].AsEnumerable<string>());
        Toys.Near(
            [.. expected.SelectMany(row => row[(outputs.Count - 1)..]).Select(Number)],
            [.. outputs[^1].AsEnumerable<double>()],
            1e-5
        );
    }
}
