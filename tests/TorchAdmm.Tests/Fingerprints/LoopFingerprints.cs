namespace TorchAdmm.Tests;

/// <summary>The <see cref="Fingerprint"/> of a user's own loop, on threads.</summary>
internal static class LoopFingerprints
{
    private const int Steps = 40;

    private static readonly string[] Habits =
    [
        "none",
        "uneven",
        "skips",
        "clamps",
        "loads",
        "averages",
        "resumes",
        "resumes apart",
        "half",
    ];

    public static void Print()
    {
        foreach (var (name, options) in Fingerprint.Rules())
        {
            foreach (string habit in Habits)
                Fingerprint.Print($"loop {name}, {habit}", () => Train(options, habit));
        }
    }

    private static double[] Train(AdmmOptions options, string habit)
    {
        using var shards = Toys.Shards(options.Topology?.Agents ?? 4);
        using var folder = new TempFolder();
        double[] Run(bool resumes) =>
            [
                .. InProcessPeers
                    .Run(shards.Count, peers => TrainAgent(peers, shards[peers.Rank], options, habit, folder[$"{peers.Rank}"], resumes))
                    .SelectMany(numbers => numbers),
            ];

        double[] first = Run(resumes: false);
        return habit.StartsWith("resumes", StringComparison.Ordinal) ? Run(resumes: true) : first;
    }

    private static double[] TrainAgent(PeerGroup peers, Dataset shard, AdmmOptions options, string habit, string file, bool resumes)
    {
        var type = habit == "half" ? ScalarType.BFloat16 : ScalarType.Float32;
        using var model = Fingerprint.Network(type);
        using var optimizer = new CompressedAdmm(model, peers, options with { SkipNonFiniteGradients = habit == "skips" });
        int steps = habit == "uneven" && peers.Rank > 0 ? 5 + 3 * peers.Rank : Steps;
        optimizer.Schedulers.Add(torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps));
        if (resumes)
            optimizer.LoadCheckpoint(file);

        foreach (var (features, labels) in shard.Batches(8, steps, start: optimizer.Round))
        {
            using var scope = torch.NewDisposeScope();
            bool isSpoilt = habit == "skips" && optimizer.Round % 9 == peers.Rank;
            optimizer.zero_grad();
            (torch.nn.functional.cross_entropy(model.call(features.to(type)), labels) * (isSpoilt ? double.NaN : 1)).backward();
            optimizer.step();
            optimizer.Schedulers[0].step();
            Indulge(habit, model, optimizer);
            if (habit.StartsWith("resumes", StringComparison.Ordinal) && optimizer.Round == 20 + (habit == "resumes" ? 0 : peers.Rank))
                optimizer.SaveCheckpoint(file);
        }

        double[] own = model.Weights();
        optimizer.Finish();
        return [.. own, .. model.Weights()];
    }

    private static void Indulge(string habit, Model model, CompressedAdmm optimizer)
    {
        if (habit == "clamps")
            model.parameters().First().detach().clamp_(-0.4, 0.4);
        if (habit == "loads" && optimizer.Round == 15)
            Toys.Seeded(model, seed: 2);
        if (habit == "averages" && optimizer.Round == 10)
            optimizer.UseMeanModel().Dispose();
        if (habit == "averages" && optimizer.Round == 25)
            optimizer.Finish();
    }
}
