using System.Diagnostics;
using static TorchSharp.torch.nn.functional;

namespace TorchAdmm.Benchmarks;

/// <summary>The time of a private step and of a plain one, each with its batch drawn and its SGD, on one core.</summary>
internal static class PrivateStep
{
    private const int Rows = 8192;
    private const int Turns = 7;

    public static void Print(string name, int batch)
    {
        torch.set_num_threads(1);
        using var model = name switch
        {
            "mlp" => PrivateModels.Mlp(),
            "cnn" => PrivateModels.Cnn(),
            _ => new PrivateModels.Transformer(),
        };
        using var features =
            model is PrivateModels.Transformer
                ? torch.randint(PrivateModels.Tokens, [Rows, PrivateModels.Length])
                : torch.randn(Rows, 1, 28, 28);
        using var labels = torch.randint(10, [Rows]);
        using var sgd = torch.optim.SGD(model.parameters(), 0.01);
        using var privacy = new PrivateGradients(model, Rows, batch, steps: 20_000, new(8));
        Tensor Loss(Tensor rows) => cross_entropy(model.call(features.index_select(0, rows)), labels.index_select(0, rows));
        void Plain()
        {
            sgd.zero_grad();
            Loss(torch.randint(Rows, [batch])).backward();
            sgd.step();
        }

        void Private()
        {
            privacy.Backward(Loss);
            sgd.step();
        }

        // They take turns, so that both meet the same machine. The medians pass over the warm-up.
        var times = Enumerable.Range(0, Turns).Select(_ => (Plain: Milliseconds(Plain), Private: Milliseconds(Private))).ToList();
        double Median(Func<(double Plain, double Private), double> of) => times.Select(of).Order().ElementAt(Turns / 2);
        Console.WriteLine(FormattableString.Invariant($"{Median(time => time.Plain):F3} {Median(time => time.Private):F3}"));
    }

    private static double Milliseconds(Action step)
    {
        var clock = Stopwatch.StartNew();
        int steps = 0;
        for (; clock.ElapsedMilliseconds < 400; steps++)
        {
            using var scope = torch.NewDisposeScope();
            step();
        }

        return clock.Elapsed.TotalMilliseconds / steps;
    }
}
