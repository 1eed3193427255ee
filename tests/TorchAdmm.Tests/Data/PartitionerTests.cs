namespace TorchAdmm.Tests;

public class PartitionerTests
{
    [Fact]
    public void Shards_are_disjoint_complete_and_never_empty()
    {
        var random = new Random(1);
        for (int trial = 0; trial < 150; trial++)
        {
            int agents = random.Next(1, 20),
                rows = agents + random.Next(trial % 2 == 0 ? 3 : 200);
            double[] labels =
            [
                .. Enumerable
                    .Range(0, rows)
                    .Select(_ =>
                        trial % 7 == 0 ? random.NextDouble()
                        : random.Next(30) == 0 ? random.Next(9)
                        : 0
                    ),
            ];
            var keys = Enumerable.Range(0, rows).Select(row => row < agents ? row : random.Next(2 * agents));
            Partitioner[] partitioners =
            [
                Partitioner.Iid,
                Partitioner.Contiguous,
                Partitioner.ByLabel,
                Partitioner.ByKey(keys),
                .. new[] { 5e-324, 1e-9, 0.3, 1e308 }.Select(Partitioner.Dirichlet),
            ];

            foreach (var shards in partitioners.Select(partitioner => partitioner.Deal(labels, agents, trial)))
            {
                Assert.Equal(agents, shards.Count(shard => shard.Count > 0));
                Assert.Equal(Enumerable.Range(0, rows), shards.SelectMany(shard => shard).Order());
            }
        }
    }

    [Fact]
    public void Each_partitioner_deals_as_it_says()
    {
        double[] labels = [2, 0, 1, 0, 2];
        Assert.Equal(
            [
                [0, 1, 2],
                [3, 4],
            ],
            Partitioner.Contiguous.Deal(labels, 2, 0)
        );
        Assert.Equal(
            [
                [1, 3, 2],
                [0, 4],
            ],
            Partitioner.ByLabel.Deal(labels, 2, 0)
        );
        Assert.Equal(
            [
                [0],
                [1, 2, 3, 4],
            ],
            Partitioner.BySizes(1, 4).Deal(labels, 2, 0)
        );
        Assert.Equal(
            [
                [0, 2],
                [1, 4],
                [3],
            ],
            Partitioner.ByKey("babca").Deal(labels, 3, 0)
        );
    }

    [Theory]
    [InlineData(0.1)]
    [InlineData(5)]
    public void Dirichlet_shares_have_the_distributions_variance(double alpha)
    {
        const int Agents = 4,
            Rows = 400;
        double variance = Enumerable
            .Range(0, 1500)
            .Average(seed => Math.Pow(Partitioner.Dirichlet(alpha).Deal(new double[Rows], Agents, seed)[1].Count / (double)Rows - 0.25, 2));

        Assert.InRange(variance / (0.25 * 0.75 / (Agents * alpha + 1)), 0.88, 1.12);
    }

    [Fact]
    public void What_cannot_be_dealt_is_refused()
    {
        Toys.Says<ArgumentException>("at most 2 agents", () => Partitioner.Iid.Deal([0, 1], 3, 0));
        Toys.Says<ArgumentException>("only 1 different keys", () => Partitioner.ByKey("aa").Deal([0, 1], 2, 0));
        Toys.Says<ArgumentException>("add up to 3", () => Partitioner.BySizes(1, 2).Deal([0, 1], 2, 0));
        Toys.Says<InvalidOperationException>("exactly one", () => new Overlapping().Deal([0, 1], 2, 0));
    }

    [Fact]
    public void Batches_cover_each_pass_and_resume_where_they_left_off()
    {
        using var scope = torch.NewDisposeScope();
        using var data = new Dataset(torch.arange(10).unsqueeze(1), torch.arange(10));
        static double[][] Rows(IEnumerable<Batch> batches) => [.. batches.Select(batch => batch.Labels.Values())];
        double[][] stream = Rows(data.Batches(4, rounds: 5, seed: 3));

        Assert.Equal([4, 4, 2], Rows(data.Batches(4)).Select(batch => batch.Length));
        Assert.All(stream.SelectMany(batch => batch).Chunk(10), pass => Assert.Equal(data.Labels.Values(), pass.Order()));
        Assert.Equal(stream[3..], Rows(data.Batches(4, rounds: 5, seed: 3, start: 3)));
        Assert.NotEqual(stream, Rows(data.Batches(4, rounds: 5, seed: 4)));
    }

    private sealed class Overlapping : Partitioner
    {
        protected override IReadOnlyList<IReadOnlyList<int>> Assign(IReadOnlyList<double> labels, int agents, int seed) =>
            [
                [0],
                [0],
            ];
    }
}
