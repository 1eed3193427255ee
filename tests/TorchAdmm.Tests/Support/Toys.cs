using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>Small models and problems, and ways to look at them.</summary>
internal static class Toys
{
    public static Partition Shards(int agents, int rows = 60, ScalarType type = ScalarType.Float32)
    {
        using var data = SyntheticData.MakeClassification(
            agents * rows,
            8,
            new()
            {
                Informative = 4,
                Classes = 3,
                ClustersPerClass = 1,
                Separation = 2,
                DataType = type,
            }
        );
        return Partitioner.Iid.Split(data, agents);
    }

    /// <summary>A 8-12-3 network whose weights come from its own generator, so that threads can make equal ones.</summary>
    public static Model Mlp(ScalarType type = ScalarType.Float32) =>
        Seeded(Sequential(Linear(8, 12, dtype: type), Tanh(), Linear(12, 3, dtype: type)));

    public static TModel Seeded<TModel>(TModel model, ulong seed = 1)
        where TModel : Module
    {
        using var scope = torch.NewDisposeScope();
        using var generator = new torch.Generator(seed);
        foreach (var parameter in model.parameters())
            parameter.detach().copy_(torch.randn(parameter.shape, generator: generator) * 0.3);
        return model;
    }

    public static double[] Values(this Tensor tensor)
    {
        using var scope = torch.NewDisposeScope();
        return [.. tensor.detach().to(ScalarType.Float64).contiguous().data<double>()];
    }

    public static double[] Weights(this Module model) => [.. model.parameters().SelectMany(Values)];

    /// <summary>The loop that a user writes.</summary>
    public static void Fit(this torch.optim.Optimizer optimizer, Model model, IEnumerable<Batch> batches, Action? afterStep = null)
    {
        foreach (var (x, y) in batches)
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            functional.cross_entropy(model.call(x), y).backward();
            optimizer.step();
            afterStep?.Invoke();
        }
    }

    public static double Accuracy(this Model model, Dataset data)
    {
        using var scope = torch.NewDisposeScope();
        model.eval();
        return model.call(data.Features).argmax(1).eq(data.Labels).to(ScalarType.Float64).mean().ToDouble();
    }

    public static void Near(IReadOnlyList<double> expected, IReadOnlyList<double> actual, double tolerance)
    {
        Assert.Equal(expected.Count, actual.Count);
        double worst = expected
            .Zip(actual, (left, right) => double.IsNaN(left - right) ? double.PositiveInfinity : Math.Abs(left - right))
            .Max();
        Assert.True(worst <= tolerance, $"They differ by {worst}.");
    }

    public static void Says<TException>(string text, Action action)
        where TException : Exception
    {
        string message = Assert.ThrowsAny<TException>(action).Message;
        Assert.True(message.Contains(text, StringComparison.Ordinal), $"No '{text}' in: {message}");
    }

    public static void WithoutSimd(bool off, Action test)
    {
        bool before = Simd.Enabled;
        Simd.Enabled = before && !off;
        try
        {
            test();
        }
        finally
        {
            Simd.Enabled = before;
        }
    }
}

/// <summary>A module as a user would define one, from any parts and any forward pass.</summary>
internal sealed class Custom : Model
{
    private readonly Func<Tensor, Tensor> _forward;

    public Custom(Func<Tensor, Tensor> forward, params Module[] parts)
        : base(nameof(Custom))
    {
        _forward = forward;
        foreach (var (index, part) in parts.Index())
            register_module($"part{index}", part);
    }

    public static Custom Gated()
    {
        Linear gate = Linear(8, 6),
            value = Linear(8, 6),
            head = Linear(6, 3);
        return Toys.Seeded(new Custom(x => head.call(gate.call(x).sigmoid() * value.call(x)), gate, value, head));
    }

    public override Tensor forward(Tensor input) => _forward(input);
}
