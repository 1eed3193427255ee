using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>The clipped sum must be that of one plain backward pass for each row, or the model must be refused.</summary>
public sealed class ClippingTests : IDisposable
{
    private const string Slow = "clipped one at a time";

    private static readonly long[] All = [.. Enumerable.Range(0, PrivateModels.Rows).Select(row => (long)row)];

    private readonly DisposeScope _scope = torch.NewDisposeScope();
    private readonly Heard _heard = new();
    private readonly Tensor _labels = torch.arange(PrivateModels.Rows) % 3;

    public void Dispose() => _scope.Dispose();

    [Theory]
    [InlineData("mlp")]
    [InlineData("in place")]
    [InlineData("cnn")]
    [InlineData("dilated")]
    [InlineData("same")]
    [InlineData("reflected")]
    [InlineData("volume")]
    [InlineData("transposed")]
    [InlineData("frozen batch norm")]
    [InlineData("recurrent")]
    [InlineData("time first")]
    [InlineData("flattened")]
    [InlineData("padded")]
    [InlineData("transformer")]
    [InlineData("tied")]
    public void The_fast_path_gives_the_sum_of_plain_passes(string name)
    {
        var (model, rows) = PrivateModels.Create(name);

        IsExact(model, LossOf(model, rows));

        Assert.Empty(_heard.Warnings);
    }

    [Theory]
    [InlineData("functional", "its parameter _positions.weight is used other than")]
    [InlineData("forward", "is used other than")]
    [InlineData("lstm", "none of its layers")]
    public void Any_other_model_takes_the_slow_path_with_a_note(string name, string reason)
    {
        var (model, rows) = PrivateModels.Create(name);

        IsExact(model, LossOf(model, rows));

        Assert.Contains(reason, Assert.Single(_heard.Warnings), StringComparison.Ordinal);
    }

    [Fact]
    public void A_weight_whose_hidden_use_has_no_gradient_at_first_is_noticed_later()
    {
        var (seen, hidden, gate) = (Linear(5, 3), Linear(5, 3), Linear(3, 3));
        gate.weight.detach().zero_();
        using var model = new Custom(x => seen.call(x) + gate.call(hidden.forward(x)), seen, hidden, gate);
        var rows = torch.randn(PrivateModels.Rows, 5);
        using var privacy = new PrivateGradients(model, PrivateModels.Rows, batchSize: 8, steps: 2, new(3), _heard);

        privacy.Backward(LossOf(model, rows));
        Assert.Empty(_heard.Warnings);
        gate.weight.detach().normal_();
        privacy.Backward(LossOf(model, rows));

        Assert.Equal(1, _heard.CountOf(Slow));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Dropout_keeps_the_fast_path_and_its_training_mode(bool isFunctional)
    {
        var (first, dropout, last) = (Linear(5, 16), Dropout(0.5), Linear(16, 3));
        using var model = new Custom(
            x => last.call(isFunctional ? functional.dropout(first.call(x), 0.5, first.training) : dropout.call(first.call(x))),
            first,
            dropout,
            last
        );

        Clip(model, LossOf(model, torch.randn(PrivateModels.Rows, 5)), clipNorm: 1);

        Assert.Empty(_heard.Warnings);
        Assert.True(model.training && dropout.training && first.training);
    }

    [Fact]
    public void Rows_that_mix_only_in_training_beside_dropout_take_the_slow_path()
    {
        var layer = Linear(5, 3);
        using var model = new Custom(x => layer.call(layer.training ? functional.dropout(x, 0.5) + x.sum(0) : x), layer);

        Clip(model, LossOf(model, torch.randn(PrivateModels.Rows, 5)), clipNorm: 1);

        Assert.Equal(1, _heard.CountOf(Slow));
    }

    [Theory]
    [InlineData("mlp")]
    [InlineData("forward")]
    public void A_row_that_is_not_finite_is_left_out(string name)
    {
        var (model, rows) = PrivateModels.Create(name);
        rows[7, 0] = double.NaN;
        rows[30, 1] = double.PositiveInfinity;

        var (expected, _) = Plain(model, LossOf(model, rows), [.. All.Except([7, 30])], clipNorm: 1);

        Toys.Near(expected, Clip(model, LossOf(model, rows), clipNorm: 1), 1e-4);
    }

    [Theory]
    [InlineData("batch norm", "The layer 1 (BatchNorm1d)")]
    [InlineData("centred", "The layer 1 (Custom) cannot be trained privately, because its output for a row depends")]
    [InlineData("running statistics", "changes its tensor 2.running_mean")]
    public void A_model_that_breaks_the_guarantee_is_refused_by_name(string kind, string refusal)
    {
        using var model = kind switch
        {
            "batch norm" => Sequential(Linear(5, 3), BatchNorm1d(3)),
            "centred" => Sequential(Linear(5, 3), new Custom(x => x - x.mean([0]))),
            _ => Sequential(Linear(5, 3), Unflatten(1, [1, 3]), InstanceNorm1d(1, track_running_stats: true), Flatten()),
        };

        Toys.Says<ArgumentException>(refusal, () => Clip(model, LossOf(model, 3 * torch.randn(PrivateModels.Rows, 5)), clipNorm: 1));
    }

    [Theory]
    [InlineData("contrastive")]
    [InlineData("sum")]
    [InlineData("by the batch's weights")]
    public void A_loss_that_breaks_the_guarantee_is_refused(string kind)
    {
        var (model, rows) = PrivateModels.Create("mlp");
        Tensor Loss(Tensor chosen)
        {
            var outputs = model.call(rows[chosen]);
            var each = functional.cross_entropy(outputs, _labels[chosen], reduction: Reduction.None);
            return kind switch
            {
                "contrastive" => functional.cross_entropy(outputs.mm(outputs.t()), torch.arange(chosen.size(0))),
                "sum" => each.sum(),
                _ => (each * (1 + chosen)).sum() / (1 + chosen).sum(),
            };
        }

        Toys.Says<ArgumentException>("The loss cannot be trained on privately", () => Clip(model, Loss, clipNorm: 1));
    }

    /// <summary>The clipped sum, and the rows' norms.</summary>
    private static (double[] Sum, List<double> Norms) Plain(Model model, Func<Tensor, Tensor> loss, long[] rows, double clipNorm)
    {
        var parameters = new TrainableParameters(model).Tensors;
        double[] sum = new double[parameters.Sum(parameter => parameter.numel())];
        List<double> norms = [];
        foreach (long row in rows)
        {
            model.zero_grad();
            loss(torch.tensor([row])).backward();
            double[] gradient = [.. parameters.SelectMany(parameter => parameter.grad!.Values())];
            norms.Add(Math.Sqrt(gradient.Sum(value => value * value)));
            sum = [.. sum.Zip(gradient, (total, value) => total + value * Math.Min(1, clipNorm / norms[^1]))];
        }

        return (sum, norms);
    }

    private Func<Tensor, Tensor> LossOf(Model model, Tensor rows) =>
        chosen => functional.cross_entropy(model.call(rows[chosen]), _labels[chosen]);

    // Half the rows are clipped. The tolerance is for rounding in float32, which differs between libtorch's builds.
    private void IsExact(Model model, Func<Tensor, Tensor> loss)
    {
        double median = Plain(model, loss, All, clipNorm: 1).Norms.Order().ElementAt(All.Length / 2);
        Toys.Near(Plain(model, loss, All, median).Sum, Clip(model, loss, median), 5e-5 * median);
    }

    private double[] Clip(Model model, Func<Tensor, Tensor> loss, double clipNorm)
    {
        var parameters = new TrainableParameters(model);
        using var sum = new GradientSum(parameters);
        new CheckedClipper(model, parameters, All.Length, _heard).Add(new(rows => loss(torch.tensor(rows))), All, clipNorm, sum);
        return [.. Enumerable.Range(0, parameters.Count).SelectMany(index => sum[index].Values())];
    }
}
