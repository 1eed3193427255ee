using System.Text;

namespace TorchAdmm;

/// <summary>A measurement in a run's checkpoint.</summary>
internal static class MeasurementFormat
{
    public static Measurement Persist(StateArchive archive, Measurement measurement)
    {
        double? Optional(double? value) => archive.Exchange(value ?? double.NaN) is var saved && double.IsNaN(saved) ? null : saved;
        MetricValue Metric(MetricValue? metric) =>
            new(
                archive.Exchange(metric?.Overall ?? 0),
                Persist(archive, metric?.ByAgent ?? ValueDictionary<int, double>.Empty, archive.Exchange, archive.Exchange)
            );
        return new()
        {
            Round = archive.Exchange(measurement.Round),
            Seconds = archive.Exchange(measurement.Seconds),
            BytesPerAgent = archive.Exchange(measurement.BytesPerAgent),
            TrainLoss = archive.Exchange(measurement.TrainLoss),
            GradientNorm = archive.Exchange(measurement.GradientNorm),
            ConsensusError = archive.Exchange(measurement.ConsensusError),
            TrainAccuracy = Optional(measurement.TrainAccuracy),
            TestLoss = Optional(measurement.TestLoss),
            TestAccuracy = Optional(measurement.TestAccuracy),
            Metrics =
                archive.Version < 2
                    ? measurement.Metrics
                    : Persist(
                        archive,
                        measurement.Metrics,
                        name => Encoding.UTF8.GetString(archive.Block(Encoding.UTF8.GetBytes(name ?? ""))),
                        Metric
                    ),
        };
    }

    private static ValueDictionary<TKey, TValue> Persist<TKey, TValue>(
        StateArchive archive,
        IReadOnlyDictionary<TKey, TValue> entries,
        Func<TKey?, TKey> persistKey,
        Func<TValue?, TValue> persistValue
    )
        where TKey : notnull
    {
        int count = archive.Exchange(entries.Count);
        var given = archive.Restoring ? Enumerable.Repeat(default(KeyValuePair<TKey, TValue>), count) : entries;
        return new(given.Select(entry => KeyValuePair.Create(persistKey(entry.Key), persistValue(entry.Value))));
    }
}
