using TorchAdmm;
using TorchSharp.Modules;
using static TorchSharp.torch;

namespace Samples;

/// <summary>A model that knows English stays frozen, and four sites teach it their languages through low-rank adapters alone.</summary>
internal static class Adapters
{
    public static void Run(int steps)
    {
        set_num_threads(1);
        var texts = Corpus.Fortunes();
        byte[] pretrained = Pretrain(texts[0], steps);
        Corpus[] sites = [texts[1], texts[2], texts[3], texts[5]];
        InProcessPeers.Run(sites.Length, peers =>
        {
            using var model = Create();
            model.load(new MemoryStream(pretrained));
            using var windows = Corpus.Windows([sites[peers.Rank].Train], 8 * steps, Languages.Context, seed: peers.Rank);
            double Score() => sites.Average(text => Languages.BitsAByte(model, text.Test, Languages.Context));
            double before = peers.Rank == 0 ? Score() : 0;

            #region adapters
            foreach (var (name, parameter) in model.named_parameters())
                parameter.requires_grad = name.Contains("adapter");
            using var optimizer = new CompressedAdmm(
                model,
                peers,
                new() { LocalOptimizer = m => optim.AdamW(m.parameters().Where(p => p.requires_grad), 0.01) }
            );
            #endregion

            Fit(optimizer, model, windows.Batches(8, steps), steps);
            optimizer.Finish();
            if (peers.Rank != 0)
                return;
            Console.WriteLine(
                $"{optimizer.parameters().Sum(p => p.numel()):N0} of {model.parameters().Sum(p => p.numel()):N0} parameters trained."
            );
            Console.WriteLine($"Bits a byte on the four languages: {before:0.00} before, and {Score():0.00} after.");
            Console.WriteLine($"Agent 0 sent {optimizer.BytesSent / steps:N0} bytes a step.");
        });
    }

    private static ByteTransformer Create() => new(linear: (inputs, outputs) => new AdaptedLinear(inputs, outputs, rank: 8));

    private static byte[] Pretrain(Corpus text, int steps)
    {
        using var model = Create();
        using var windows = Corpus.Windows([text.Train], 16 * steps, Languages.Context, seed: 0);
        using var adamW = optim.AdamW(
            from entry in model.named_parameters()
            where !entry.name.Contains("adapter")
            select entry.parameter,
            0.005
        );
        Fit(adamW, model, windows.Batches(16, steps), steps);
        using var saved = new MemoryStream();
        model.save(saved);
        return saved.ToArray();
    }

    private static void Fit(optim.Optimizer optimizer, ByteTransformer model, IEnumerable<Batch> batches, int steps)
    {
        var schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps);
        foreach (var batch in batches)
        {
            using var scope = NewDisposeScope();
            optimizer.zero_grad();
            Languages.Loss(model, batch).backward();
            optimizer.step();
            schedule.step();
        }
    }

    /// <summary>W x + B A x, where B starts at zero.</summary>
    private sealed class AdaptedLinear : nn.Module<Tensor, Tensor>
    {
        private readonly Linear _full,
            _adapterDown,
            _adapterUp;

        public AdaptedLinear(int inputs, int outputs, int rank)
            : base(nameof(AdaptedLinear))
        {
            _full = nn.Linear(inputs, outputs, hasBias: false);
            (_adapterDown, _adapterUp) = (nn.Linear(inputs, rank, hasBias: false), nn.Linear(rank, outputs, hasBias: false));
            nn.init.zeros_(_adapterUp.weight);
            RegisterComponents();
        }

        public override Tensor forward(Tensor input) => _full.call(input) + _adapterUp.call(_adapterDown.call(input));
    }
}
