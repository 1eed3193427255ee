using System.Text;
using TorchAdmm;
using static TorchSharp.torch;

namespace Samples;

/// <summary>Eight sites each hold one language, and train one transformer that writes them all.</summary>
internal static class Languages
{
    public const int Context = 32,
        WarmUp = 50;

    public static void Run(int steps)
    {
        set_num_threads(1);
        var texts = Corpus.Fortunes();
        InProcessPeers.Run(texts.Length, peers =>
        {
            using var model = new ByteTransformer();
            using var windows = Corpus.Windows([texts[peers.Rank].Train], 4 * steps, Context, seed: peers.Rank);
            long sent = Train(model, windows.Batches(4, steps), steps, rate: 0.012, peers, options: null);
            if (peers.Rank != 0)
                return;

            Console.WriteLine($"Agent 0 saw only English, and sent {sent / 1e6:0.0} MB, which includes giving all agents one start.");
            foreach (var text in texts)
                Console.WriteLine(
                    $"{text.Name}  {BitsAByte(model, text.Test, Context):0.00} bits a byte  {Continue(model, text.Test[0][..Context])}"
                );
        });
    }

    /// <summary>Returns the bytes that this agent sent.</summary>
    public static long Train(
        nn.Module<Tensor, Tensor> model,
        IEnumerable<Batch> batches,
        int steps,
        double rate,
        PeerGroup peers,
        AdmmOptions? options
    )
    {
        #region keep-your-optimizer
        using var adamW = optim.AdamW(model.parameters(), rate, beta2: 0.99);
        var schedule = optim.lr_scheduler.LambdaLR(adamW, step => WarmUpThenCosine(step, steps));
        using var optimizer = CompressedAdmm.Wrap(adamW, model, peers, options); // new
        foreach (var batch in batches)
        {
            using var scope = NewDisposeScope();
            optimizer.zero_grad();
            Loss(model, batch).backward();
            optimizer.step();
            schedule.step();
        }

        optimizer.Finish(); // new: now every agent holds the same model
        #endregion

        return optimizer.BytesSent;
    }

    public static Tensor Loss(nn.Module<Tensor, Tensor> model, Batch batch) =>
        nn.functional.cross_entropy(model.call(batch.Features).flatten(0, 1), batch.Labels.flatten());

    /// <summary>The loss on the same 32,768 bytes of a text each time.</summary>
    public static double BitsAByte(nn.Module<Tensor, Tensor> model, byte[][] text, int context)
    {
        using var scope = NewDisposeScope();
        using var notRecording = no_grad();
        using var windows = Corpus.Windows([text], 32_768 / context, context, seed: 0);
        return windows.Batches(64).Average(batch => Loss(model, batch).item<float>()) / Math.Log(2);
    }

    /// <summary>Draws 80 bytes that follow a prompt, a little more soberly than the model would.</summary>
    public static string Continue(nn.Module<Tensor, Tensor> model, byte[] prompt)
    {
        using var notRecording = no_grad();
        List<byte> text = [.. prompt];
        while (text.Count < prompt.Length + 80)
        {
            using var scope = NewDisposeScope();
            var scores = model.call(tensor(text.TakeLast(Context).ToArray()).@long().unsqueeze(0))[0, -1];
            text.Add((byte)(scores / 0.7).softmax(0).multinomial(1).item<long>());
        }

        return string.Concat(Encoding.UTF8.GetString([.. text.Skip(prompt.Length)]).Select(c => char.IsControl(c) ? ' ' : c));
    }

    public static double WarmUpThenCosine(int step, int steps) =>
        Math.Min(1, (step + 1.0) / WarmUp) * (1 + Math.Cos(Math.PI * step / steps)) / 2;
}
