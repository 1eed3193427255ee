using System.Diagnostics.Metrics;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>All that an agent of the built-in loop sends after its last round, in model sizes.</summary>
internal static class Ending
{
    public static void Print()
    {
        long sent = 0;
        using var listener = new MeterListener { InstrumentPublished = (instrument, own) => own.EnableMeasurementEvents(instrument) };
        listener.SetMeasurementEventCallback<long>(
            (instrument, bytes, _, _) => Interlocked.Add(ref sent, instrument.Name == "torchadmm.bytes.sent" ? bytes : 0)
        );
        listener.Start();
        foreach (
            var (agents, width, rounds, type) in new[]
            {
                (4, 2200, 10, ScalarType.Float32),
                (4, 300, 500, ScalarType.Float32),
                (8, 300, 500, ScalarType.Float32),
                (8, 300, 100, ScalarType.Float64),
                (8, 40, 500, ScalarType.Float32),
            }
        )
        {
            using var data = SyntheticData.MakeClassification(
                200 * agents,
                64,
                new()
                {
                    Informative = 20,
                    Classes = 10,
                    DataType = type,
                }
            );
            using var shards = Partitioner.ByLabel.Split(data, agents);
            Model Create() =>
                Sequential(
                    Linear(64, width, dtype: type),
                    ReLU(),
                    Linear(width, width, dtype: type),
                    ReLU(),
                    Linear(width, 10, dtype: type)
                );

            // After the last round, the loss is next called to score the agent, just before the ending. Agents must not take turns at it.
            using var lastRound = new Barrier(agents, _ => Interlocked.Exchange(ref sent, 0));
            int parameters = InProcessPeers.Run(agents, peers =>
            {
                int calls = 0;
                Tensor Loss(Model model, Batch batch)
                {
                    if (++calls == rounds + 1)
                        lastRound.SignalAndWait();
                    return Losses.CrossEntropy(model, batch);
                }

                using var run = DistributedTraining.Train(
                    peers,
                    Create,
                    Loss,
                    shards[peers.Rank],
                    new()
                    {
                        Rounds = rounds,
                        TestData = shards[peers.Rank],
                        LearningRate = 0.05,
                        RepeatableRandomness = false,
                    }
                );
                return run.Parameters;
            })[0];
            Console.WriteLine(
                $"{agents} agents, {parameters:N0} parameters in {type}, {rounds} rounds: {(double)sent / agents / parameters / type.ElementSize():0.00}"
            );
        }
    }
}
