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

    /// <summary>Fewer validation rows never show anything clearly, and a table so small nearly always overfits.</summary>
    private const int FewRows = 20;

    private readonly ValueDictionary<int, double> _losses = new([]);
    private Dictionary<int, OfAgent> _agents = [];
    private byte[] _shared = [];
    private int _bestRound,
        _worseInARow;

    /// <summary>The round of the model that the run hands over, once it has ended.</summary>
    public int? Round { get; private set; }

    public IReadOnlyDictionary<int, double> Losses => _losses;

    public bool HasOverfitted => _worseInARow >= host.Options.EarlyStopping!.Patience;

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

    public void Check()
    {
        var (losses, change, isEveryone) = host.Together(host.Round, "a validation", others =>
        {
            var own = host.Evaluator.Validate(host.Living, others);
            return (own, Compare(own, others), (others?.Ranks ?? host.LivingRanks).Count == host.Options.Topology!.Agents);
        });

        // Agents that are away could not be told to stop, and one that is cut off must not give up alone.
        _worseInARow = isEveryone && change is { IsWorse: true, FitsBetter: true } ? change.WorseInARow + 1 : 0;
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
        (_bestRound, _shared) = (host.Round, ModelState.ToBytes(StateOf(host.Evaluator.MeanModel).Changing));
        _agents = host.Living.ToDictionary(
            replica => replica.Rank,
            replica => new OfAgent(losses[replica.Rank], ModelState.ToBytes([.. StateOf(replica.Model).Personal]))
        );
    }

    // The two models are compared part by part on the same rows, so that how hard the rows are cancels out.
    private Change Compare(Dictionary<int, Validation> losses, Communicator? others)
    {
        var (parts, rows, loss, rise, squaredRise, trainingRise) = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0);
        bool hasBest = losses.All(agent => _agents.GetValueOrDefault(agent.Key)?.Losses.Parts.Length == agent.Value.Parts.Length);
        foreach (var (rank, now) in losses)
        {
            var best = hasBest ? _agents[rank].Losses : now;
            trainingRise += now.Training.Sum - best.Training.Sum;
            foreach (var (part, atBest) in now.Parts.Zip(best.Parts))
            {
                double ofPart = part.Sum - atBest.Sum;
                (parts, rows, loss, rise) = (parts + 1, rows + part.Rows, loss + part.Sum, rise + ofPart);
                squaredRise += part.Rows > 0 ? ofPart * ofPart / part.Rows : 0;
            }
        }

        // After an absence the agents may not have the same best model, and then start afresh.
        double round = hasBest ? _bestRound : 0;
        double[] extremes = [round, -round, _worseInARow];
        if (others is not null)
        {
            double[] all = others.Sum([parts, rows, loss, rise, squaredRise, trainingRise]);
            (parts, rows, loss, rise, squaredRise, trainingRise) = (all[0], all[1], all[2], all[3], all[4], all[5]);
            extremes = others.Reduce(extremes, Math.Max);
        }

        (loss, double meanRise) = (loss / rows, rise / rows);
        if (double.IsFinite(loss))
            _losses.TryAdd(host.Round, loss);
        double error = Math.Sqrt(Math.Max(0, squaredRise / rows - meanRise * meanRise) / Math.Max(1, parts - 1));

        // It takes more standard errors to believe that a model overfits, the fewer parameters it has for its rows.
        double doubt =
            host.Replicas[0].Optimizer.Table.Layout.Length <= rows ? 2
            : rows >= FewRows ? 1
            : 0.5;
        return extremes[0] == 0 || extremes[0] != -extremes[1] || rows == 0
            ? new(rows, IsBest: double.IsFinite(loss))
            : new(rows, IsBest: meanRise <= 0, IsWorse: !(meanRise <= doubt * error), FitsBetter: trainingRise < 0, (int)extremes[2]);
    }

    /// <summary>The present model beside the best so far.</summary>
    /// <param name="Rows">The validation rows of all the agents.</param>
    /// <param name="IsBest">Whether it takes that one's place.</param>
    /// <param name="IsWorse">Whether its loss is higher by more than chance would explain.</param>
    /// <param name="FitsBetter">Whether its training loss is lower. If not, it only wanders, as a high learning rate makes it do.</param>
    /// <param name="WorseInARow">How many checks just before this one found overfitting.</param>
    private readonly record struct Change(double Rows, bool IsBest, bool IsWorse = false, bool FitsBetter = false, int WorseInARow = 0);

    private sealed record OfAgent(Validation Losses, byte[] Personal);
}
