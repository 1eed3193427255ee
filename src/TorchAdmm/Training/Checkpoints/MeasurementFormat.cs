using System.Runtime.InteropServices;
using System.Text;

namespace TorchAdmm;

/// <summary>A measurement in a run's checkpoint.</summary>
internal static class MeasurementFormat
{
    public static Measurement Persist(StateArchive archive, Measurement measurement, Topology topology)
    {
        // Version 1 did not say who was missing.
        var missing =
            archive.Version < 2
                ? Ranks.None
                : new(
                    MemoryMarshal
                        .Cast<byte, int>(archive.Block([.. measurement.AgentsMissing.SelectMany(BitConverter.GetBytes)]).AsSpan())
                        .ToArray()
                );
        double? Optional(double? value) => archive.Exchange(value ?? double.NaN) is var saved && double.IsNaN(saved) ? null : saved;
        MetricValue Metric(MetricValue? metric) =>
            new(
                archive.Exchange(metric?.Overall ?? 0),
                Persist(archive, metric?.ByAgent ?? ValueDictionary<int, double>.Empty, archive.Exchange, archive.Exchange)
            );
        return new()
        {
            Round = archive.Exchange(measurement.Round),
            AgentsCovered = missing.Count == 0 ? topology.Everyone : missing.Others(topology.Agents),
            AgentsMissing = missing,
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
