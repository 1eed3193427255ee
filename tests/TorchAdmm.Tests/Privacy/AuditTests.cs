using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>
/// Plants every second of some rows, each of which moves a weight of its own with a huge gradient, and guesses from the trained weights
/// which were there. How well that works gives a lower bound on ε that owes nothing to the accountant.
/// </summary>
public sealed class AuditTests : IDisposable
{
    private const int Planted = 4000;
    private const int Steps = 20;
    private const double SampleRate = 0.25;

    private static readonly PrivacyOptions Budget = new(1.5);

    private readonly DisposeScope _scope = torch.NewDisposeScope();

    public void Dispose() => _scope.Dispose();

    [Fact]
    public void A_users_own_loop_gives_away_no_more_than_its_epsilon()
    {
        var model = Create();
        using var sgd = torch.optim.SGD(model.parameters(), 1);
        using var privacy = new PrivateGradients(model, Planted, (int)(SampleRate * Planted), Steps, Budget);
        while (privacy.StepsLeft > 0)
        {
            privacy.Backward(rows => Loss(model, rows));
            sgd.step();
        }

        Assert.InRange(LowerBound(model), 0.01, privacy.Spent.Epsilon);
    }

    [Fact]
    public void A_simulation_gives_away_no_more_than_its_epsilon()
    {
        var data = new AgentData<Tensor>([torch.arange(10)]) { SelectRows = rows => torch.tensor(rows), RowCount = Planted };
        var options = new TrainingOptions
        {
            Privacy = Budget,
            Rounds = Steps,
            BatchSize = (int)(SampleRate * Planted),
        };

        using var run = Simulation.Train(new Workload<Embedding, Tensor>(Create, Loss), [data], options);

        Assert.InRange(LowerBound(run.Model), 0.01, run.Privacy[0].Epsilon);
    }

    [Theory]
    [InlineData("no noise")]
    [InlineData("a fifth of the noise")]
    [InlineData("no clipping")]
    public void It_catches_a_build_with(string fault)
    {
        var model = Create();
        using var sgd = torch.optim.SGD(model.parameters(), 1);
        using var ledger = new PrivacyLedger(Budget);
        var plan = ledger.Plan(agent: 0, SampleRate, Steps, stepsDone: 0);
        double shareOfNoise = fault switch
        {
            "no noise" => 1e-6,
            "a fifth of the noise" => 0.2,
            _ => 1,
        };
        var gradient = new NoisyGradient(model, Planted, ledger, agent: 0, new Heard())
        {
            AddNoise = (sum, deviation, scale) => SecretRandom.AddNoise(sum, shareOfNoise * deviation, scale),
            Clipper = fault == "no clipping" ? parameters => new Unclipped(parameters) : null,
        };
        for (int step = 0; step < Steps; step++)
        {
            gradient.Compute(new(rows => Loss(model, torch.tensor(rows))), plan, scale: 1);
            sgd.step();
        }

        Assert.True(LowerBound(model) > ledger.Report(0).Epsilon, $"It found only {LowerBound(model)}.");
    }

    private static Embedding Create()
    {
        var model = Embedding(2 * Planted, 1);
        using var weights = model.weight!.detach();
        weights.zero_();
        return model;
    }

    /// <summary>Row i raises weight 2i.</summary>
    private static Tensor Loss(Embedding model, Tensor rows) => -100 * model.call(2 * rows).mean();

    private static double LowerBound(Module model)
    {
        double[] weights = model.Weights();
        double[] present = [.. weights.Where((_, index) => index % 2 == 0)];
        double[] absent = [.. weights.Where((_, index) => index % 2 == 1)];
        double deviation = Math.Sqrt(absent.Average(weight => weight * weight));
        double BoundAt(double threshold)
        {
            double hits = 1 - AtMost(present.Count(weight => weight <= threshold));
            double falseAlarms = AtMost(absent.Count(weight => weight > threshold));
            return Math.Log(Math.Max(0, hits - Budget.Delta) / falseAlarms);
        }

        return Enumerable.Range(0, 6).Max(deviations => BoundAt(deviations * deviation));
    }

    /// <summary>The highest chance that could give so few of the trials, by Chernoff's bound. It is wrong once in 20,000 times.</summary>
    private static double AtMost(int count)
    {
        double seen = Math.Clamp((double)count / Planted, 1e-12, 1 - 1e-12);
        double Surprise(double chance) => seen * Math.Log(seen / chance) + (1 - seen) * Math.Log((1 - seen) / (1 - chance));
        double most = seen;
        while (most < 1 && Planted * Surprise(most) < 10)
            most += 1e-4;
        return Math.Min(1, most);
    }

    private sealed class Unclipped(TrainableParameters parameters) : IRowClipper
    {
        public void Add(RowLosses losses, long[] rows, double clipNorm, GradientSum sum) =>
            sum.Add(0, RowLosses.Gradients(losses.Total(rows), parameters.Tensors)[0]!);
    }
}
