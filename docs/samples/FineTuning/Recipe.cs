using TorchAdmm;
using TorchSharp.Modules;
using TorchSharp.PyBridge;
using static TorchSharp.torch;

namespace FineTuning;

/// <summary>How MiniLM is fine-tuned: by AdamW, with a warm-up and then a linear decay. Sites and a single machine use the same.</summary>
/// <param name="weights">The pretrained safetensors.</param>
/// <param name="usesAdapters">Whether only adapters and the classifier are trained. Otherwise everything is.</param>
/// <param name="steps">The length.</param>
internal sealed class Recipe(string weights, bool usesAdapters, int steps)
{
    private const int BatchOfASite = 8;
    private const double RateOfNewWeights = 5e-3;
    private const double RateOfPretrainedWeights = 2e-4;

    private static readonly Lock Generator = new();

    public MiniLm Load()
    {
        // All sites must start from the same classifier, and threads share torch's generator.
        MiniLm model;
        lock (Generator)
        {
            manual_seed(0);
            model = new(adapterRank: usesAdapters ? 8 : 0);
        }

        #region load-pretrained
        string[] newWeights = [.. model.state_dict().Keys.Where(IsNew)];
        model.load_safetensors(weights, skip: newWeights);
        foreach (var (name, parameter) in model.named_parameters())
            parameter.requires_grad = !usesAdapters || IsNew(name);
        #endregion
        return model;
    }

    /// <summary>A site's batches, the same each time that they are asked for.</summary>
    public IEnumerable<Question[]> Batches(Question[] site)
    {
        var random = new Random(site.Length);
        Question[] Shuffled(int _) => [.. site.OrderBy(_ => random.Next())];
        return Enumerable.Range(0, int.MaxValue).SelectMany(Shuffled).Chunk(BatchOfASite).Take(steps);
    }

    /// <summary>Returns the bytes that this site sent.</summary>
    /// <param name="model">The model.</param>
    /// <param name="batches">Its batches.</param>
    /// <param name="peers">The other sites, or null to train alone.</param>
    public long Train(MiniLm model, IEnumerable<Question[]> batches, PeerGroup? peers = null)
    {
        var groups =
            from entry in model.named_parameters()
            where entry.parameter.requires_grad
            group entry.parameter by IsNew(entry.name) ? RateOfNewWeights : RateOfPretrainedWeights into ofRate
            select new AdamW.ParamGroup(ofRate, lr: ofRate.Key, weight_decay: 0.01);
        using var adamW = optim.AdamW(groups.ToList());
        var schedule = optim.lr_scheduler.LambdaLR(adamW, step => Math.Min(10.0 * (step + 1) / steps, 1 - (double)step / steps));
        using var together = peers is null ? null : CompressedAdmm.Wrap(adamW, model, peers, new() { Timeout = TimeSpan.FromMinutes(20) });
        var optimizer = together ?? (optim.Optimizer)adamW;
        foreach (var questions in batches)
        {
            using var scope = NewDisposeScope();
            var batch = new Questions(questions);
            optimizer.zero_grad();
            nn.functional.cross_entropy(model.call(batch), batch.Intents).backward();
            optimizer.step();
            schedule.step();
        }

        together?.Finish();
        return together?.BytesSent ?? 0;
    }

    private static bool IsNew(string name) => name.Split('.').Any(part => part is MiniLm.Classifier or AdaptedLinear.Adapter);
}
