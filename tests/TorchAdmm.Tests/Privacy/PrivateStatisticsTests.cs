using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.Tests;

/// <summary>What is learned of columns from noisy counts, and ML.NET's trainers, which standardise by that.</summary>
public sealed class PrivateStatisticsTests
{
    [Fact]
    public void Scales_of_any_size_are_found_without_bounds()
    {
        (double Mean, double Deviation)[] columns = [(0, 1), (0.002, 0.0005), (-40, 15), (3e7, 1e7), (2010, 60)];
        var random = RandomStream.For(1, Purpose.Synthetic);
        double[][] rows =
        [
            .. Enumerable
                .Range(0, 5000)
                .Select(_ => Array.ConvertAll(columns, column => column.Mean + column.Deviation * random.NextGaussian())),
        ];
        using var ledger = new PrivacyLedger(new(3));

        var found = PrivateScaling.Find(new(ledger, [0], (_, own) => [own]), columns.Length, rows);

        Assert.All(columns.Zip(found), column =>
        {
            Assert.InRange((column.Second.Mean - column.First.Mean) / column.First.Deviation, -0.5, 0.5);
            Assert.InRange(column.Second.Deviation() / column.First.Deviation, 0.6, 1.6);
        });
    }

    [Fact]
    public void Of_many_texts_with_one_row_each_none_is_named_and_a_second_asking_is_free()
    {
        var tally = Tally.Empty(bins: 1);
        for (int row = 0; row < 20_000; row++)
            tally.Texts[$"name {row}"] = 1;
        tally.Texts["common"] = 200;
        using var ledger = new PrivacyLedger(new(3));
        Tally Ask() => new NoisyCounts(ledger, [0], (_, own) => [own]).Release("names", 0.1, [tally], hasTexts: true)[0].Columns[0];

        // Each name has a chance of 1e-7, so one of them slips through in every 500th run.
        Assert.InRange(Ask().Texts.Count, 1, 3);
        Assert.Equal(Ask().Texts["common"], Ask().Texts["common"]);
        Assert.Single(ledger.Report(0).Others);
    }

    [Fact]
    public void A_trainer_learns_privately_and_logs_what_each_agent_spent()
    {
        var context = new MLContext(seed: 1);
        List<string> log = [];
        context.Log += (_, entry) => log.Add(entry.RawMessage);
        IDataView View(Clinic clinic) =>
            context.Data.LoadFromEnumerable(
                clinic
                    .Patients()
                    .Select(patient => new Patient([.. patient.Features.Select(value => (float)value)], patient.Label == "malignant"))
            );
        var trainer = context.BinaryClassification.Trainers.CompressedAdmm(
            new AdmmTrainerOptions
            {
                Training = new() { Privacy = new(3), Rounds = 150 },
            }
        );

        var model = trainer.Fit([View(new(0) { Rows = 1500 }), View(new(1) { Rows = 1500 })]);

        Assert.InRange(context.BinaryClassification.Evaluate(model.Transform(View(new(9)))).Accuracy, 0.88, 1);
        Assert.Equal(
            2,
            log.Count(line => line.Contains("spent ε = 3 ", StringComparison.Ordinal) && line.Contains("scales", StringComparison.Ordinal))
        );
    }

    private sealed record Patient([property: VectorType(6)] float[] Features, bool Label);
}
