using System.Text;
using System.Text.RegularExpressions;
using System.Xml.Linq;
using TorchAdmm.Plotting;

namespace TorchAdmm.Tests;

public sealed partial class ChartTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [FactNeedingFont]
    public void A_comparison_has_medians_ranges_a_log_axis_and_a_legend()
    {
        static ComparedRun Run(string name, int rounds, bool diverged = false) =>
            new(
                name,
                rounds,
                [
                    new() { GradientNorm = 1 },
                    new()
                    {
                        Round = rounds,
                        GradientNorm = 1e-6,
                        TrainLoss = 2,
                        BytesPerAgent = 50 * rounds,
                    },
                ],
                diverged
            );
        var comparison = new Comparison([Run("a", 30), Run("a", 10), Run("a", 80), Run("<b>&", 5, diverged: true)]);

        string[] texts = Texts(Chart.Convergence(comparison).ToSvg());

        Assert.Equal(["a", "30 (10 to 80)", "1.0e-6", "2", "50", "0 of 3"], comparison.Table()[1]);
        Assert.All(new[] { "1e-6", "0.01", "Gradient norm (log scale)", "Rounds", "a", "<b>& (diverged)" }, text =>
            Assert.Contains(text, texts)
        );
        Assert.DoesNotContain("<b>", ((IDisplayed)comparison).ToHtml(), StringComparison.Ordinal);
        Toys.Says<ArgumentException>("TestData", () => Chart.Convergence(comparison, Metric.TestAccuracy));
    }

    [FactNeedingFont]
    public void The_report_stands_alone_and_keeps_users_text_as_text() => Assert.All([1, 3], CheckReport);

    private void CheckReport(int agents)
    {
        string table = _folder.Write(
            "table.csv",
            "x,y\n" + string.Concat(Enumerable.Range(0, 30).Select(i => $"{i},{(i < 15 ? "<script>a\u0001</script>" : "plain")}\n"))
        );
        Tool.Run($"train --data {table} --agents {agents} --rounds 30 --out {_folder.Path}").Succeeded();
        string page = File.ReadAllText(_folder["report.html"]);

        string[] texts =
        [
            .. Images().Matches(page).SelectMany(image => Texts(Encoding.UTF8.GetString(Convert.FromBase64String(image.Groups[1].Value)))),
        ];

        Assert.DoesNotMatch("<script|https?:|href=", page);
        Assert.Contains("<script>a </script>", texts);
        Assert.Equal(5, File.ReadAllLines(_folder["history.csv"]).Length);
    }

    [FactNeedingFont]
    public void Compare_runs_each_variant_as_train_would()
    {
        const string Flags = "--data synthetic --rounds 30 --agents 3 --json";
        var runs = Tool.Run($"compare {Flags} --algorithm catg,allreduce --compressor top:5%,sign --seeds 2 --out {_folder.Path}")
            .Json.GetProperty("runs");

        Assert.Equal(Tool.Run($"train {Flags} --compressor sign --seed 1")["train_loss"], runs[4].GetProperty("train_loss").GetDouble());
        Assert.Equal(1 + 3 * 2, File.ReadAllLines(_folder["comparison.csv"]).Length);
        Assert.Equal("PNG"u8.ToArray(), File.ReadAllBytes(_folder["comparison.png"])[1..4]);
        Assert.Contains("catg top:5%", Texts(File.ReadAllText(_folder["comparison-bytes.svg"])));
    }

    [FactNeedingFont]
    [Trait("Speed", "Slow")]
    public void Paper_writes_its_figures_and_the_published_numbers()
    {
        var result = Tool.Run($"paper --quick --rounds 10 --out {_folder.Path}").Succeeded();

        Assert.Matches(@"25 +3300 +over 10", result.Output);
        Assert.Contains("cpp rand:1", Texts(File.ReadAllText(_folder["comparison.svg"])));
        Assert.Contains("catg sending values", Texts(File.ReadAllText(_folder["noise.svg"])));
    }

    private static string[] Texts(string svg) =>
        [.. XDocument.Parse(svg).Descendants().Where(element => element.Name.LocalName == "text").Select(element => element.Value.Trim())];

    [GeneratedRegex("base64,([^\"]+)")]
    private static partial Regex Images();

    private sealed class FactNeedingFontAttribute : FactAttribute
    {
        public FactNeedingFontAttribute() => Skip = Style.HasFont ? null : "No font is installed.";
    }
}
