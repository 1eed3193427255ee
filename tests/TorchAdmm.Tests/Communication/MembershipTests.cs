using System.Buffers;

namespace TorchAdmm.Tests;

public sealed class MembershipTests : IDisposable
{
    private static readonly FaultTolerance Quick = new() { Silence = TimeSpan.FromSeconds(0.4), Deadline = TimeSpan.FromMilliseconds(20) };

    private readonly Partition _shards = Toys.Shards(6);

    public void Dispose() => _shards.Dispose();

    [Fact]
    public void Built_in_graphs_close_over_any_missing_agents_alike_at_both_ends_and_a_users_edges_never_do()
    {
        for (int seed = 0; seed < 200; seed++)
        {
            var random = new Random(seed);
            int agents = random.Next(2, 20);
            Topology[] shapes =
            [
                Topology.Ring(agents),
                Topology.Star(agents),
                Topology.Torus(agents),
                Topology.Exponential(agents),
                Topology.Random(agents, 0.1, seed),
            ];
            var shape = shapes[seed % shapes.Length];
            var present = Enumerable.Range(0, agents).Where(_ => random.Next(3) > 0).Append(random.Next(agents)).ToHashSet();
            var around = present.ToDictionary(agent => agent, agent => shape.Around(agent, present.Contains).Neighbours);
            var own = Topology.FromEdges(agents, shape.Edges);

            Assert.Equal(present.Order(), Graph.BreadthFirstParents(present.First(), agent => around[agent]).Keys.Order());
            Assert.All(present, agent =>
            {
                Assert.All(around[agent], other => Assert.Contains(agent, around[other]));
                Assert.InRange(around[agent].Length, 0, (shape.Name == "ring" ? 1 : 2) * shape.Degree(agent));
                Assert.Equal(shape.Neighbours(agent).Where(present.Contains), own.Around(agent, present.Contains).Neighbours);
            });
        }
    }

    // Each agent adds its own bit, so a sum shows whom it really covers. Some fall silent at a random frame.
    [Fact]
    [Trait("Speed", "Slow")]
    public async Task Whenever_agents_die_a_collective_call_ends_and_names_exactly_those_in_its_result() =>
        await Task.WhenAll(
            Enumerable.Range(0, 24).Select(seed => Task.Factory.StartNew(() => GatherThroughDeaths(seed), TaskCreationOptions.LongRunning))
        );

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Simulated_survivors_of_a_split_ring_or_a_star_without_its_hub_agree_and_are_named(bool star)
    {
        var options = new TrainingOptions
        {
            Topology = star ? Topology.Star(6) : null,
            Compressor = Compressor.TopK(0.2),
            Rounds = 400,
            Faults = new() { Crashes = [new(0, 20), new(3, 30)] },
        };

        using var run = Simulation.Train(() => Toys.Mlp(), Losses.CrossEntropy, _shards, options);

        Assert.Equal([1, 2, 4, 5], run.AgentsCovered);
        Assert.Equal([0, 3], run.AgentsMissing);
        Assert.Empty(run.History[0].AgentsMissing);
        Assert.InRange(run.Final.ConsensusError, 0, 0.01);
    }

    [Fact]
    [Trait("Speed", "Slow")]
    public void Too_few_agents_are_an_error_that_keeps_the_model()
    {
        var options = new TrainingOptions
        {
            Rounds = 300,
            FaultTolerance = Quick with { MinAgents = 3, Silence = TimeSpan.FromSeconds(5) },
        };
        InProcessPeers.Run(3, peers =>
        {
            using var stop = new CancellationTokenSource();
            using (var model = Toys.Mlp())
            using (var optimizer = new CompressedAdmm(model, peers, options))
            {
                if (peers.Rank != 1)
                {
                    Toys.Says<PeerException>("covers only agents 0 and 2", optimizer.Finish);
                    Assert.Equal([1], optimizer.AgentsMissing);
                }
            }

            var failure = Record.Exception(() =>
                DistributedTraining.Train(
                    peers,
                    () => Toys.Mlp(),
                    Losses.CrossEntropy,
                    _shards[peers.Rank],
                    options with
                    {
                        MeasureEvery = 10,
                        Progress = _ => stop.Cancel(),
                    },
                    peers.Rank == 2 ? stop.Token : default
                )
            );
            using var run = peers.Rank == 2 ? null : Assert.IsType<TooFewAgentsException>(failure).Run;
            Assert.InRange(run?.Model.Accuracy(_shards[2]) ?? 1, 0.85, 1);
            Assert.Equal([2], run?.AgentsMissing ?? [2]);
        });
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    [Trait("Speed", "Slow")]
    public void An_agent_that_joins_late_takes_the_round_and_the_model_and_is_covered(bool local)
    {
        using var underWay = new ManualResetEventSlim();
        using var joined = new ManualResetEventSlim();
        var options = new AdmmOptions
        {
            FaultTolerance = Quick with { MinAgents = 2, Silence = TimeSpan.FromSeconds(2) },
            Compressor = Compressor.TopK(0.2),
            LocalOptimizer = local ? model => torch.optim.Adam(model.parameters(), 0.01) : null,
        };
        var weights = InProcessPeers.Run(3, peers =>
        {
            Assert.True(peers.Rank != 0 || underWay.Wait(TimeSpan.FromSeconds(30)));
            using var model = Toys.Seeded(Toys.Mlp(), (ulong)peers.Rank);
            using var optimizer = new CompressedAdmm(model, peers, options);
            if (peers.Rank == 0)
            {
                Assert.InRange(optimizer.Round, 190, 599);
                Assert.InRange(model.Accuracy(_shards[0]), 0.85, 1);
                joined.Set();
            }

            while (optimizer.Round < 600)
            {
                optimizer.Fit(model, _shards[peers.Rank].Batches(8, optimizer.Round + 1, start: optimizer.Round));
                if (optimizer.Round < 200)
                    continue;
                underWay.Set();
                joined.Wait(TimeSpan.FromMilliseconds(50));
            }

            optimizer.Finish();
            Assert.Equal([0, 1, 2], optimizer.AgentsCovered);
            return model.Weights();
        });

        Assert.All(weights, own => Assert.Equal(weights[0], own));
    }

    private static void GatherThroughDeaths(int seed)
    {
        const int Agents = 7;
        var topology = new[] { Topology.Ring(Agents), Topology.Star(Agents), Topology.Exponential(Agents) }[seed % 3];
        var tolerance = Quick with { Silence = TimeSpan.FromSeconds(1) };
        using var started = new Barrier(Agents);
        var network = new LocalNetwork(Agents);
        var rolls = new Ranks?[Agents];
        InProcessPeers.RunOnThreads(network, rank =>
        {
            var random = new Random(100 * seed + rank);
            using var peers = new Mortal(network.Peers[rank]);
            using var session = new Session(peers, new(topology, new(TimeSpan.FromSeconds(20), tolerance)), new());
            session.Handshake.Start("a test", communicator => communicator.Broadcast([]));
            session.Handshake.Complete(() => []);
            Assert.True(started.SignalAndWait(TimeSpan.FromSeconds(20)));
            peers.FramesLeft = random.Next(4) == 0 ? random.Next(12) : int.MaxValue;
            Thread.Sleep(random.Next(20));
            try
            {
                session.Collectives.Run(Collectives.AfterTraining, "a test", communicator =>
                {
                    for (int turn = 0; turn < 3; turn++)
                        Assert.Equal(
                            communicator.Ranks.Sum(member => 1 << member),
                            communicator.Reduce<int>([1 << rank], (left, right) => left + right)[0]
                        );
                    rolls[rank] = communicator.Ranks;
                });
            }
            catch (ObjectDisposedException) { }
        });

        // Only a death in the very last messages can part the survivors.
        int[] survivors = [.. Enumerable.Range(0, Agents).Where(rank => rolls[rank] is not null)];
        Assert.True(
            survivors.Length == 0 || survivors.Any(rank => !survivors.Except(rolls[rank]!).Any()),
            $"Seed {seed}: {string.Join(" | ", rolls.AsEnumerable())}"
        );
    }

    /// <summary>Dies without a word after so many reliable frames.</summary>
    private sealed class Mortal(PeerGroup inner) : PeerGroup(inner.Rank, inner.Agents)
    {
        public int FramesLeft { get; set; } = int.MaxValue;

        public override void Send(int receiver, ReadOnlySpan<byte> message, bool reliable)
        {
            ObjectDisposedException.ThrowIf((FramesLeft -= reliable ? 1 : 0) < 0, this);
            inner.Send(receiver, message, reliable);
        }

        public override bool TryReceive(IBufferWriter<byte> message, TimeSpan timeout, out int sender) =>
            inner.TryReceive(message, timeout, out sender);
    }
}
