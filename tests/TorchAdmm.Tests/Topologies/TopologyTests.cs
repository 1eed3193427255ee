namespace TorchAdmm.Tests;

public class TopologyTests
{
    private static readonly Func<int, Topology>[] Shapes =
    [
        Topology.Ring,
        Topology.Chords,
        Topology.Star,
        Topology.Complete,
        Topology.Torus,
        Topology.Exponential,
        agents => Topology.Random(agents, 0.08, agents),
    ];

    [Fact]
    public void Shapes_have_the_expected_neighbours()
    {
        Assert.Equal([1, 7], Topology.Ring(8).Neighbours(0));
        Assert.Equal([0], Topology.Star(8).Neighbours(5));
        Assert.Equal([0, 1, 3], Topology.Complete(4).Neighbours(2));
        Assert.Equal([1, 7, 31], Topology.Chords(32).Neighbours(0));
        Assert.All(Enumerable.Range(0, 32), agent => Assert.Equal(3, Topology.Chords(32).Neighbours(agent).Count));
        Assert.Equal([1, 3, 4, 12], Topology.Torus(16).Neighbours(0));
        Assert.Equal([1, 2, 4, 8, 12, 14, 15], Topology.Exponential(16).Neighbours(0));
        Assert.All(Shapes, shape => Assert.Empty(shape(1).Edges));
        Assert.All(Shapes, shape => Assert.Equal([(0, 1)], shape(2).Edges));
    }

    [Fact]
    public void The_spectral_gap_matches_a_dense_eigendecomposition()
    {
        foreach (var topology in Shapes.SelectMany(shape => new[] { 2, 3, 7, 12, 40, 90 }.Select(shape)))
        {
            using var scope = torch.NewDisposeScope();
            double[,] laplacian = new double[topology.Agents, topology.Agents];
            foreach (var (i, j) in topology.Edges)
            {
                double weight = 1.0 / (1 + Math.Max(topology.Neighbours(i).Count, topology.Neighbours(j).Count));
                (laplacian[i, j], laplacian[j, i], laplacian[i, i], laplacian[j, j]) = (
                    -weight,
                    -weight,
                    laplacian[i, i] + weight,
                    laplacian[j, j] + weight
                );
            }

            Assert.Equal(torch.linalg.eigvalsh(torch.tensor(laplacian)).Values()[1], topology.SpectralGap, 1e-7);
        }

        Assert.Equal(2 * (1 - Math.Cos(2 * Math.PI / 1000)) / 3, Topology.Ring(1000).SpectralGap, 1e-10);
    }

    [Fact]
    public void A_disconnected_graph_is_refused_with_its_parts() =>
        Toys.Says<ArgumentException>("3 parts are {0, 1}, {2, 4}, {3}", () => Topology.FromEdges(5, [(0, 1), (4, 2)]));

    [Fact]
    public void An_edge_file_round_trips_in_any_spelling()
    {
        using var folder = new TempFolder();
        var random = new Random(1);
        for (int trial = 0; trial < 30; trial++)
        {
            var topology = Topology.Random(random.Next(2, 30), 0.2, trial);
            var lines = topology.Edges.Select(edge =>
                $" {edge.Second}{" \t,"[random.Next(3)]}{edge.First}{(random.Next(4) == 0 ? " # note\r\n" : "")}"
            );
            Assert.Equal(topology.Edges, Topology.Load(folder.Write("edges", "\ufeff" + string.Join("\r\n", lines))).Edges);
        }

        Toys.Says<InvalidDataException>("line 2", () => Topology.Load(folder.Write("edges", "0 1\n1 -2\n")));
        Toys.Says<ArgumentException>("from 0 to 1", () => Topology.Load(folder.Write("edges", "0 1\n1 2\n"), agents: 2));
    }
}
