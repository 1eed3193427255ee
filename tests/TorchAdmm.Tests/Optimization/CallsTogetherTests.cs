namespace TorchAdmm.Tests;

/// <summary>The calls that agents make together. Their timeout is a day, so a test that hangs has failed.</summary>
public sealed class CallsTogetherTests : IDisposable
{
    private static readonly AdmmOptions Patient = new() { Timeout = TimeSpan.FromDays(1), Compressor = Compressor.TopK(0.1) };

    private readonly Partition _shards = Toys.Shards(5);
    private readonly TempFolder _folder = new();
    private readonly CancellationTokenSource _hang = new(TimeSpan.FromSeconds(100));

    private enum Act
    {
        Step,
        LoadWeights,
        Save,
        Load,
        Agree,
        Look,
        Finish,
    }

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
        _hang.Dispose();
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Agents_agree_on_means_sums_and_maxima(bool tolerant) =>
        Run(4, Patient with { FaultTolerance = tolerant ? new() : null }, (optimizer, rank, step) =>
        {
            step(tolerant ? 5 : 3 * rank);

            Assert.Equal(1.5, optimizer.AgreeOnMean(rank));
            Assert.Equal([6.0, 4.0], optimizer.AgreeOnSum(rank, 1));
            Assert.Equal([3.0, 0.0, double.NaN], optimizer.AgreeOnMax(rank, -rank, rank == 2 ? double.NaN : 0));
            Assert.Equal([0, 1, 2, 3], optimizer.AgentsCovered);
            Assert.Equal(tolerant ? 5 : 9, optimizer.Round);
            optimizer.Finish();
        });

    [Theory]
    [InlineData("descent")]
    [InlineData("local")]
    public void Looking_and_agreeing_do_not_disturb_training(string kind)
    {
        double[][] Train(int steps, bool looks, List<double[]> seen) => InProcessPeers.Run(3, peers =>
            {
                using var model = torch.nn.Sequential(torch.nn.BatchNorm1d(8), Toys.Mlp());
                using var optimizer = new CompressedAdmm(
                    model,
                    peers,
                    OwnLoopTests.Options(kind) with
                    {
                        LocalSteps = kind == "local" ? 3 : null,
                    }
                );
                optimizer.Fit(model, _shards[peers.Rank].Batches(8, steps), afterStep: () =>
                {
                    if (!looks || optimizer.Round != 10)
                        return;
                    using var mean = optimizer.UseMeanModel();
                    Assert.Equal(model.Weights()[0], optimizer.AgreeOnMax(model.Weights()[0]));
                    Toys.Says<InvalidOperationException>("mean model is in use", () => optimizer.step());
                    if (peers.Rank == 0)
                        seen.Add(model.Weights());
                });
                optimizer.Finish();
                return (double[])[.. model.Weights(), .. model.buffers().SelectMany(Toys.Values)];
            });

        List<double[]> seen = [];

        Assert.Equal(Train(20, looks: false, []), Train(20, looks: true, seen));
        Assert.Equal(Train(10, looks: false, [])[0][..seen[0].Length], seen[0]);
    }

    [Theory]
    [InlineData(Algorithm.Catg, false)]
    [InlineData(Algorithm.Catg, true)]
    [InlineData(Algorithm.AllReduce, false)]
    public void Two_optimizers_with_loops_of_uneven_length_finish(Algorithm algorithm, bool local)
    {
        var options = Patient with
        {
            Algorithm = algorithm,
            Compressor = null,
            LocalOptimizer = OwnLoopTests.Options(local ? "local" : "").LocalOptimizer,
        };
        double[][] Train() =>
            InProcessPeers.Run(
                5,
                peers =>
                {
                    using Model maker = Toys.Mlp(),
                        critic = Toys.Mlp();
                    using CompressedAdmm ofMaker = new(maker, peers, options),
                        ofCritic = new(critic, peers, options);
                    for (int turn = 0; turn < 4 + 7 * peers.Rank % 15; turn++)
                    {
                        ofCritic.Fit(critic, _shards[peers.Rank].Batches(8, 3, seed: turn));
                        ofMaker.Fit(maker, _shards[peers.Rank].Batches(8, 1, seed: turn));
                    }

                    ofMaker.Finish();
                    ofCritic.Finish();
                    return (double[])[.. maker.Weights(), .. critic.Weights()];
                },
                _hang.Token
            );

        var first = Train();

        Assert.All([.. first, .. Train()], weights => Assert.Equal(first[0], weights));
    }

    [Fact]
    public void An_agent_without_its_checkpoint_is_named_at_once()
    {
        Run(4, Patient, (optimizer, rank, _) => optimizer.SaveCheckpoint(_folder[$"{rank}"]));

        var error = Assert.Throws<PeerException>(() => Run(4, Patient, (optimizer, rank, step) =>
            {
                if (rank != 2)
                    optimizer.LoadCheckpoint(_folder[$"{rank}"]);
                step(1000);
            }));

        Assert.Matches("Agent [13] is in LoadCheckpoint at round 0, but agent 2 is in step at round 2", error.Message);
    }

    [Fact]
    public void Different_calls_are_named_at_once()
    {
        void Named(string first, string second, Action<CompressedAdmm, int, Action<int>> loop)
        {
            string message = Assert.Throws<PeerException>(() => Run(3, Patient, loop)).Message;
            Assert.All([first, second], call => Assert.Contains("is in " + call, message, StringComparison.Ordinal));
        }

        Named("Finish", "AgreeOnMean of 1 value", (optimizer, rank, _) =>
            (rank == 1 ? optimizer.Finish : (Action)(() => optimizer.AgreeOnMean(1)))()
        );
        Named("AgreeOnSum", "AgreeOnMax", (optimizer, rank, step) => _ = rank == 0 ? optimizer.AgreeOnSum(1) : optimizer.AgreeOnMax(1));
        Named("AgreeOnSum of 2", "AgreeOnSum of 3", (optimizer, rank, _) => optimizer.AgreeOnSum(new double[rank == 2 ? 2 : 3]));
    }

    [Theory]
    [InlineData(false, "step at round 2 of optimizer 1")]
    [InlineData(true, "the constructor of another optimizer")]
    public void Agents_that_wait_in_different_optimizers_are_named_at_once(bool makesAnother, string named) =>
        Toys.Says<PeerException>(named, () => InProcessPeers.Run(
                2,
                peers =>
                {
                    using Model one = Toys.Mlp(),
                        other = Toys.Mlp();
                    using var first = new CompressedAdmm(one, peers, Patient);
                    using var second = makesAnother && peers.Rank == 0 ? null : new CompressedAdmm(other, peers, Patient);
                    (peers.Rank == 0 ? first : second!).Fit(peers.Rank == 0 ? one : other, _shards[0].Batches(8, 50));
                },
                _hang.Token
            ));

    // At a rate of nearly 0, the right weights are those that were last loaded or restored.
    [Fact]
    [Trait("Speed", "Slow")]
    public void Any_sequence_of_calls_gives_the_right_result_or_an_error_on_every_agent()
    {
        int right = 0;
        for (int seed = 0; seed < 120; seed++)
        {
            var random = new Random(seed);
            int agents = random.Next(2, 6);
            var options = RandomOptions(random);
            List<(Act Act, int Size)> script =
            [
                (Act.Save, 0),
                .. Enumerable.Range(0, 14).Select(_ => ((Act)Math.Max(0, random.Next(-2, 7)), random.Next(1, 9))),
                (Act.Finish, 0),
            ];
            var (slipper, slip) = seed % 3 == 0 ? (random.Next(agents), random.Next(1, script.Count)) : (-1, -1);
            var outcomes = InProcessPeers.Run(
                agents,
                peers => Follow(script, peers, options, peers.Rank == slipper ? slip : -1),
                _hang.Token
            );

            // An agent cannot know that it was meant to load weights, or to do so after more steps.
            bool mayDiffer =
                slipper >= 0
                && script.Skip(slip).TakeWhile(call => call.Act < Act.Load).Any(call => call.Act is Act.LoadWeights or Act.Save);
            string context = $"Seed {seed}: {string.Join(" | ", outcomes)}";
            Assert.True(
                outcomes.All(o => o == "right")
                    || (slipper >= 0 && (mayDiffer || outcomes.All(o => o.StartsWith("error", StringComparison.Ordinal)))),
                context
            );
            right += outcomes[0] == "right" ? 1 : 0;
        }

        Assert.InRange(right, 80, 110);
    }

    private static AdmmOptions RandomOptions(Random random)
    {
        var local = Patient with { LocalOptimizer = model => torch.optim.Adam(model.parameters(), 1e-9), LocalSteps = random.Next(1, 5) };
        return random.Next(5) switch
        {
            0 or 1 => Patient with { LearningRate = 1e-9 },
            2 or 3 => local,
            _ => local with { Algorithm = Algorithm.SparseLoCo },
        };
    }

    private string Follow(List<(Act Act, int Size)> script, PeerGroup peers, AdmmOptions options, int skipped)
    {
        using var model = Toys.Mlp();
        using var optimizer = new CompressedAdmm(model, peers, options);
        double[] expected = model.Weights(),
            saved = expected;
        bool isRight = true;
        bool HasExpectedWeights() => expected.Zip(model.Weights()).All(pair => Math.Abs(pair.First - pair.Second) < 1e-4);
        try
        {
            foreach (var (index, (act, size)) in script.Index().Where(entry => entry.Index != skipped))
            {
                switch (act)
                {
                    case Act.Step:
                        optimizer.Fit(model, _shards[peers.Rank].Batches(8, size + (script[index + 1].Act >= Act.Agree ? peers.Rank : 0)));
                        break;
                    case Act.LoadWeights:
                        expected = Toys.Seeded(model, (ulong)(10 + index)).Weights();
                        break;
                    case Act.Save:
                        optimizer.SaveCheckpoint(_folder[$"{peers.Rank}"]);
                        saved = expected;
                        break;
                    case Act.Load:
                        optimizer.LoadCheckpoint(_folder[$"{peers.Rank}"]);
                        expected = saved;
                        break;
                    case Act.Agree:
                        isRight &= optimizer.AgreeOnSum([.. Enumerable.Repeat(1.0, index)]).All(sum => sum == peers.Agents);
                        break;
                    case Act.Look:
                        using (optimizer.UseMeanModel())
                            isRight &= HasExpectedWeights();
                        break;
                    default:
                        optimizer.Finish();
                        isRight &= HasExpectedWeights();
                        break;
                }
            }

            optimizer.AgreeOnMax(0);
            return isRight ? "right" : "wrong";
        }
        catch (PeerException e)
        {
            return "error: " + e.Message;
        }
    }

    private void Run(int agents, AdmmOptions options, Action<CompressedAdmm, int, Action<int>> loop) =>
        InProcessPeers.Run(
            agents,
            peers =>
            {
                using var model = Toys.Mlp();
                using var optimizer = new CompressedAdmm(model, peers, options);
                loop(optimizer, peers.Rank, steps => optimizer.Fit(model, _shards[peers.Rank].Batches(8, steps)));
            },
            _hang.Token
        );
}
