namespace TorchAdmm;

/// <summary>
/// Keeps the mean model that has done best on the validation rows, and tells when a run overfits. An agent's own model would be cheaper
/// to judge, but it flatters rows like its own.
/// </summary>
internal sealed class BestModel(ReplicaHost host)
{
    /// <summary>Overfitting unfolds over the logarithm of time, and across processes each check sends the model.</summary>
    private const double Growth = 1.3;

    private const int FirstCheck = 10;

    /// <summary>A run is on a plateau if it is this far in, and its best model is from three checks ago or earlier.</summary>
    private const int RoundsBeforePlateau = 2000;
    private const int ChecksOfPlateau = 3;

    private readonly ValueDictionary<int, double> _losses = new([]);
    private Dictionary<int, OfAgent> _agents = [];
    private byte[] _shared = [];
    private int _bestRound;
    private int _worseInARow;

    /// <summary>The round of the model that the run hands over, once it has ended.</summary>
    public int? Round { get; private set; }

    public IReadOnlyDictionary<int, double> Losses => _losses;

    public bool ShouldStop => _worseInARow >= host.Options.EarlyStopping!.Patience;

    public bool IsDue
    {
        get
        {
            long round = FirstCheck;
            while (round < host.Round)
                round = (long)Math.Ceiling(Growth * round);
            return round == host.Round;
        }
    }

    /// <summary>A user's patience beyond the usual lengthens the plateau too.</summary>
    private bool IsOnPlateau
    {
        get
        {
            int checks = ChecksOfPlateau + Math.Max(0, host.Options.EarlyStopping!.Patience - EarlyStoppingOptions.UsualPatience);
            return host.Round >= RoundsBeforePlateau && host.Round >= _bestRound * Math.Pow(Growth, checks);
        }
    }

    public void Check()
    {
        var (losses, change, isEveryone) = host.Together(host.Round, "a validation", others =>
        {
            var own = host.Evaluator.Validate(host.Living, others);
            return (own, Compare(own, others), (others?.Ranks ?? host.LivingRanks).Count == host.Options.Topology!.Agents);
        });

        // Agents that are away could not be told to stop, and one that is cut off must not give up alone.
        _worseInARow = isEveryone && change is { IsWorse: true, FitsBetter: true } ? change.WorseInARow + 1 : 0;
        if (isEveryone && change is { IsBest: false, FitsBetter: true } && IsOnPlateau)
            _worseInARow = host.Options.EarlyStopping!.Patience;
        if (change.IsBest)
            Keep(losses);
    }

    /// <summary>At the end, gives every agent the best model if the last is clearly worse. Returns whether it did.</summary>
    public bool Settle(Communicator? others, bool areAveraged)
    {
        var change = Compare(host.Evaluator.Validate(host.Living, areAveraged ? null : others), others);
        if (change.Rows == 0)
            host.Options.Log.NothingToValidate();
        if (!change.IsWorse)
        {
            // A tolerant ending may run again, after the best model has been put in place.
            Round ??= change.Rows == 0 ? null : host.Round;
            return false;
        }

        foreach (var replica in host.Living)
        {
            var state = StateOf(replica.Model);
            ModelState.FromBytes(_shared, state.Changing);
            ModelState.FromBytes(_agents[replica.Rank].Personal, [.. state.Personal]);
        }

        Round = _bestRound;
        return true;
    }

    public void Persist(StateArchive archive)
    {
        archive.Value(ref _bestRound);
        archive.Value(ref _worseInARow);
        _shared = archive.Block(_shared);
        foreach (var (round, loss) in archive.Entries(_losses, archive.Exchange, archive.Exchange))
            _losses[round] = loss;
        _agents = archive
            .Entries(_agents, archive.Exchange, agent =>
                new(
                    new(archive.Block(agent?.Losses.Parts ?? []), archive.Exchange(agent?.Losses.Training ?? default)),
                    archive.Block(agent?.Personal ?? [])
                )
            )
            .ToDictionary();
    }

    private ModelState StateOf(torch.nn.Module model) => new(model, host.Options.IsPersonal);

    private void Keep(Dictionary<int, Validation> losses)
    {
        _bestRound = host.Round;
        _shared = ModelState.ToBytes(StateOf(host.Evaluator.MeanModel).Changing);
        _agents = host.Living.ToDictionary(
            replica => replica.Rank,
            replica => new OfAgent(losses[replica.Rank], ModelState.ToBytes([.. StateOf(replica.Model).Personal]))
        );
    }

    private Change Compare(Dictionary<int, Validation> losses, Communicator? others)
    {
        bool hasBest = losses.All(agent => _agents.GetValueOrDefault(agent.Key)?.Losses.Parts.Length == agent.Value.Parts.Length);
        var sums = new LossDifference();
        foreach (var (rank, now) in losses)
            sums.Add(now, best: hasBest ? _agents[rank].Losses : now);
        if (others is not null)
            sums.Pool(others);

        // After an absence the agents may not have the same best model, and then start afresh.
        double ownBestRound = hasBest ? _bestRound : 0;
        double[] maxima = [ownBestRound, -ownBestRound, _worseInARow];
        maxima = others?.Reduce(maxima, Math.Max) ?? maxima;
        bool haveSameBest = maxima[0] != 0 && maxima[0] == -maxima[1];

        if (double.IsFinite(sums.MeanLoss))
            _losses.TryAdd(host.Round, sums.MeanLoss);
        if (!haveSameBest || sums.Rows == 0)
            return new(sums.Rows, IsBest: double.IsFinite(sums.MeanLoss));

        // Written so that a loss which is NaN counts as worse.
        bool isWithinChance = sums.MeanRise <= StandardErrorsAllowed(sums.Rows) * sums.StandardError;
        return new(sums.Rows, IsBest: sums.MeanRise <= 0, IsWorse: !isWithinChance, FitsBetter: sums.TrainingRise < 0, (int)maxima[2]);
    }

    /// <summary>It takes more to believe that a model overfits if it has few parameters for its rows.</summary>
    private double StandardErrorsAllowed(double rows) => host.Replicas[0].Optimizer.Table.Layout.Length <= rows ? 2 : 1;

    /// <summary>The present model beside the best so far.</summary>
    /// <param name="Rows">The validation rows of all the agents.</param>
    /// <param name="IsBest">Whether it takes that one's place.</param>
    /// <param name="IsWorse">Whether its loss is higher by more than chance would explain.</param>
    /// <param name="FitsBetter">Whether its training loss is lower. If not, it only wanders, as a high learning rate makes it do.</param>
    /// <param name="WorseInARow">How many checks just before this one found overfitting.</param>
    private readonly record struct Change(double Rows, bool IsBest, bool IsWorse = false, bool FitsBetter = false, int WorseInARow = 0);

    private sealed record OfAgent(Validation Losses, byte[] Personal);
}
