namespace TorchAdmm.Tests;

public sealed class OuterProductsTests
{
    [Fact]
    public unsafe void Any_shape_and_layout_gives_torchs_product()
    {
        var random = new Random(1);
        using var generator = new torch.Generator(1);
        for (int trial = 0; trial < 200; trial++)
        {
            using var scope = torch.NewDisposeScope();
            Tensor Matrix(int rows, int columns) =>
                random.Next(2) == 0
                    ? torch.randn([rows, columns], generator: generator)
                    : torch.randn([columns, rows], generator: generator).t();
            int terms = random.Next(1, 300);
            var left = Matrix(terms, random.Next(1, 20));
            var right = Matrix(terms, random.Next(1, 80));
            var weights = torch.rand([terms, 1], generator: generator);
            var sum = torch.empty(left.size(1), right.size(1));

            OuterProducts.Sum(
                new(
                    (float*)left.Address(),
                    OuterProducts.Scattered.Offsets([terms], [left.stride(0)]),
                    OuterProducts.Scattered.Offsets([left.size(1)], [left.stride(1)])
                ),
                new((float*)right.Address(), (int)right.size(1), right.stride(0), right.stride(1)),
                weights.Elements<float>(),
                (float*)sum.Address()
            );

            Toys.Near((left * weights).t().mm(right).Values(), sum.Values(), 1e-3);
        }
    }
}
