namespace TorchAdmm.Tests;

public class LossTests
{
    private static readonly double[] Outputs = [2, -0.5, 30, 0.25];

    [Fact]
    public void Losses_with_one_output_match_their_formulas()
    {
        double[] signs = [1, 1, -1, -1],
            values = [1, 1, 0, 0];
        double Mean(double[] labels, Func<double, double, double> loss) => Outputs.Zip(labels, loss).Average();

        Assert.Equal(Mean(signs, (o, b) => Math.Log(1 + Math.Exp(-b * o))), Evaluate(Losses.Logistic, 1, values), 1e-12);
        Assert.Equal(Evaluate(Losses.Logistic, 1, values), Evaluate(Losses.Logistic, 1, signs));
        Assert.Equal(Mean(signs, (o, b) => Math.Max(0, 1 - b * o)), Evaluate(Losses.Hinge, 1, values), 1e-12);
        Assert.Equal(Mean(values, (o, y) => (o - y) * (o - y)), Evaluate(Losses.Squared, 1, values), 1e-12);
        Assert.Equal(
            Mean(values, (o, y) => Math.Abs(o - y) <= 2 ? (o - y) * (o - y) / 2 : 2 * (Math.Abs(o - y) - 1)),
            Evaluate(Losses.Huber(2), 1, values),
            1e-12
        );
    }

    [Fact]
    public void Losses_with_one_output_a_class_match_their_formulas()
    {
        double first = Math.Log(1 + Math.Exp(-2.5)),
            second = Math.Log(1 + Math.Exp(29.75));

        Assert.Equal((first + second) / 2, Evaluate(Losses.CrossEntropy, 2, [0, 1]), 1e-12);
        Assert.Equal((3 * first + second) / 4, Evaluate(Losses.CrossEntropy, 2, [0, 1], weights: [3, 1]), 1e-12);
        Assert.Equal((0.5 + 31 + 0.75) / 2, Evaluate(Losses.Hinge, 2, [0, 1]), 1e-12);
    }

    [Fact]
    public void Penalties_and_their_gradients_match_their_formulas()
    {
        using var scope = torch.NewDisposeScope();
        using var model = Toys.Seeded(torch.nn.Linear(3, 2, dtype: ScalarType.Float64));
        LocalLoss nothing = (_, _) => torch.zeros([], ScalarType.Float64);

        var loss = nothing.WithL2Penalty(0.1).WithNonconvexPenalty(0.3)(model, default);
        loss.backward();

        Assert.Equal(model.Weights().Sum(x => 0.1 * x * x + 0.3 * x * x / (1 + x * x)), loss.ToDouble(), 1e-12);
        Toys.Near([.. model.weight.Values().Select(x => 0.2 * x + 0.6 * x / Math.Pow(1 + x * x, 2))], model.weight.grad!.Values(), 1e-12);
    }

    [Fact]
    public void Labels_that_do_not_fit_the_outputs_are_refused()
    {
        Toys.Says<ArgumentException>("single output", () => Evaluate(Losses.CrossEntropy, 1, [0, 1, 0, 1]));
        Toys.Says<ArgumentException>("from 0 to 1", () => Evaluate(Losses.CrossEntropy, 2, [0, 2]));
        Toys.Says<ArgumentException>("either 0 or -1", () => Evaluate(Losses.Logistic, 1, [0, 1, 2, 1]));
    }

    private static double Evaluate(LocalLoss loss, int columns, double[] labels, double[]? weights = null)
    {
        using var scope = torch.NewDisposeScope();
        using var model = torch.nn.Identity();
        return loss(
                model,
                new(torch.tensor(Outputs).view(-1, columns), torch.tensor(labels))
                {
                    Weights = weights is null ? null : torch.tensor(weights),
                }
            )
            .ToDouble();
    }
}
