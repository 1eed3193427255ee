using System.Text;

namespace TorchAdmm;

/// <summary>A measurement in a run's checkpoint.</summary>
internal static class MeasurementFormat
{
    public static Measurement Persist(StateArchive archive, Measurement measurement, Topology topology)
    {
        // Version 1 did not say who was missing.
        var missing = archive.Version < 2 ? Ranks.None : new(archive.Block(measurement.AgentsMissing.ToArray()));
        double? Optional(double? value)
        {
            double saved = archive.Exchange(value ?? double.NaN);
            return double.IsNaN(saved) ? null : saved;
        }

        MetricValue Metric(MetricValue? metric) =>
            new(
                archive.Exchange(metric?.Overall ?? 0),
                new ValueDictionary<int, double>(
                    archive.Entries(metric?.ByAgent ?? ValueDictionary<int, double>.Empty, archive.Exchange, archive.Exchange)
                )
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
                    : new ValueDictionary<string, MetricValue>(
                        archive.Entries(
                            measurement.Metrics,
                            name => Encoding.UTF8.GetString(archive.Block(Encoding.UTF8.GetBytes(name ?? ""))),
                            Metric
                        )
                    ),
        };
    }
}
