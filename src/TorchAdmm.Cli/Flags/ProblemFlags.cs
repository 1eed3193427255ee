using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>What is learned, and by whom: the data, the model, the loss and the graph.</summary>
internal sealed class ProblemFlags : FlagSet
{
    private const string Synthetic = "synthetic";
    private const string RankMark = "{rank}";

    private readonly Option<string?> _data;
    private readonly Option<string?> _label;
    private readonly Option<string?> _test;
    private readonly Option<string?> _model;
    private readonly Option<string?> _loss;
    private readonly Option<string?> _penalty;
    private readonly Option<string?> _topology;
    private readonly Option<string?> _partition;
    private readonly Option<string[]> _ignore;
    private readonly Option<string[]> _categorical;
    private readonly Option<string[]> _accepted;
    private readonly Option<string[]> _shared;
    private readonly Option<string?> _schema;
    private readonly Option<Answer?> _balance;
    private readonly Option<double?> _holdout;
    private readonly Option<int?> _agents;
    private readonly Option<int?> _seed;
    private readonly Option<Answer?> _float64;
    private readonly Option<Answer?> _standardise;
    private readonly Option<Answer?> _paper;
    private readonly FileFlags _file;
    private readonly SyntheticFlags _synthetic;

    public ProblemFlags(Command command)
        : base(command)
    {
        _data = Text(
            "--data",
            "PATH",
            "A table, a folder of IDX files, or 'synthetic'. Across processes, {rank} in the path gives each its own."
        );
        _label = Text("--label", "NAME", "The column to predict. [the last]");
        _ignore = List("--ignore", "NAMES", "Columns to leave out, such as ids.");
        _categorical = List("--categorical", "NAMES", "Columns to read as categories even though they hold numbers.");
        _accepted = List(
            "--accept-difference",
            "NAMES",
            "Columns in which sites may differ as they like, or '*' for all. It is enough that one site says so."
        );
        _shared = List(
            "--share",
            "NAMES",
            "Columns whose rare categories, names or ids may leave this site, or '*' for all. Not under --epsilon."
        );
        _schema = Text(
            "--schema",
            "PATH",
            "A table of public or made-up rows, with every category and typical numbers. It then decides the encoding, and no statistic leaves a site."
        );
        _test = Text("--test", "PATH", "A table of test rows.");
        _holdout = Number("--holdout", "The share of rows set aside as test rows; 0 for none. [0.2]");
        _balance = Choice(
            "--class-weights",
            "Whether rows are weighted so that a rare class counts as much as a common one. [none]",
            ("none", Answer.No),
            ("balanced", Answer.Yes)
        );
        _standardise = Choice("--scaling", "Whether numbers are standardised. [standard]", ("standard", Answer.Yes), ("none", Answer.No));
        _model = Text(
            "--model",
            "MODEL",
            "logistic, linear, mlp:128, mlp:256,64, cnn or cnn:group. [mlp:64,64 for a table, else mlp:64; mlp:32 under --epsilon]"
        );
        _loss = Text("--loss", "LOSS", $"{string.Join(", ", ModelRecipe.LossNames)}. By default it follows the label.");
        _penalty = Text("--penalty", "PENALTY", $"{Specs.Penalties}. [none]");
        _float64 = Choice("--dtype", "The type of the weights. [float32]", ("float32", Answer.No), ("float64", Answer.Yes));
        _agents = Whole("--agents", "The number of agents. [8]");
        _topology = Text(
            "--topology",
            "GRAPH",
            $"Who talks to whom: {Specs.Topologies}. [ring; chords for over 12 agents with --local-optimizer]"
        );
        _partition = Text(
            "--partition",
            "HOW",
            $"How rows are dealt to agents: {Specs.Partitions}. iid is at random, by-label gives each only a few classes, "
                + "and with own each process has a table of its own. [iid]"
        );
        _seed = Whole("--seed", "Decides everything random. [0]");
        _paper = Choice("--preset", "The paper's task and settings. Other flags override them.", ("paper", Answer.Yes));
        _file = new(command);
        _synthetic = new(command);
    }

    public bool IsPaper(ParseResult given) => given.Says(_paper) == true;

    public string? Model(ParseResult given) => given.GetValue(_model);

    public int Seed(ParseResult given) => given.GetValue(_seed) ?? 0;

    public int? Agents(ParseResult given) => given.GetValue(_agents);

    /// <summary>Loads every agent's rows, or with peers only this one's.</summary>
    public Problem Load(ParseResult given, Loading loading)
    {
        var (seed, note) = loading;
        var sites = loading.Sites;
        var saved = loading.Saved;
        bool asInVersion1 = PreparationRules.AreVersion1(saved);
        bool paper = IsPaper(given);
        string path = given.GetValue(_data)
            ?? (paper ? Synthetic : throw new ArgumentException("--data is needed: a table, a folder of IDX files, or 'synthetic'."));
        string usualModel =
            paper ? "logistic"
            : loading.Ledger is not null ? "mlp:32"
            : asInVersion1 || path == Synthetic || Directory.Exists(OwnPath(path, loading.Rank)) ? "mlp:64"
            : "mlp:64,64";
        var architecture = Architecture.Parse(given.GetValue(_model) ?? usualModel) with { Bias = !paper };
        string? loss = given.GetValue(_loss);
        string? testPath = given.GetValue(_test);
        if (loss is not null && !ModelRecipe.LossNames.Contains(loss))
            throw Values.Unknown(loss, _loss.Name, string.Join(", ", ModelRecipe.LossNames));
        string penalty = given.GetValue(_penalty) ?? (paper ? PaperTask.Penalty : "none");
        Specs.WithPenalty(Losses.Squared, penalty);

        int? agents = sites?.Peers.Agents ?? Agents(given);
        var topology = Specs.ParseTopology(given.GetValue(_topology) ?? "ring", seed, ref agents);
        bool leavesTestRowsOpen = testPath is null && given.GetValue(_holdout) is null && !paper;
        if (leavesTestRowsOpen && Directory.Exists(OwnPath(path, loading.Rank)) && IdxFolder.Has(OwnPath(path, loading.Rank), "t10k"))
            testPath = path;

        // A column of sites gives their number by itself.
        var request = Request(given, architecture, loss, hasTestTable: testPath is not null);
        int usualAgents = paper ? PaperTask.Agents : Simulation.DefaultAgents;
        request = request with
        {
            Seed = seed,
            Note = note,
            Resumes = saved is not null,
            OnlyRank = loading.Rank,
            Ledger = loading.Ledger,
            TakesLogarithms = PreparationRules.TakeLogarithms(saved),
            SharedColumns = PreparationRules.AreDiscreet(saved) ? given.GetValue(_shared) ?? [] : [Screening.Everything],
            Agents = request.SiteColumn is null ? agents ?? usualAgents : agents,
        };
        request = WithPublicSchema(given, WithOthers(given, request, loading, path, topology));

        using var table =
            path == Synthetic
                ? _synthetic.Generate(given, request.Agents ?? Simulation.DefaultAgents, seed, paper)
                : _file.Open(given, OwnPath(path, loading.Rank), "train", note, asInVersion1);
        (table as NumericTable)?.AsInVersion1 = asInVersion1;
        using var test = testPath is null ? null : _file.Open(given, OwnPath(testPath, loading.Rank), "t10k", note, asInVersion1);
        var data = PreparedData.Load(table, test, request);
        note(Announcement(data));
        var recipe = new ModelRecipe(
            architecture,
            loss ?? ModelRecipe.DefaultLoss(data.Schema),
            request.DataType == ScalarType.Float64,
            data.Schema,
            request.Missing
        )
        {
            AsInVersion1 = asInVersion1,
            MissingCodes = request.Meanings.MissingCodes is [_, ..] codes ? codes : null,
        };
        Problem problem = new(data, recipe, Specs.WithPenalty(recipe.CreateLoss(), penalty), topology(agents ?? data.Shards.Count))
        {
            Source = table.Name,
            HasGivenTopology = given.GetValue(_topology) is not null,
            IsFile = table is TextTable,
            HasOwnTable = request.HasOwnTable,
            IsDiscreet = request.HasOwnTable && PreparationRules.AreDiscreet(saved),
        };
        problem = problem with { Settings = ProblemSettings.Describe(problem, seed, PartitionName(given)) };
        sites?.Agree(problem.Settings, problem.Topology);
        return problem;
    }

    private static string Announcement(PreparedData data)
    {
        const int Shown = 12;
        string kind = data.Schema.Classes is { } classes
            ? $"{classes.Count} classes: {string.Join(", ", classes.Take(Shown).Select(name => $"'{name}' {data.ClassCounts.GetValueOrDefault(name)}"))}{(classes.Count > Shown ? ", …" : "")}"
            : "a value";
        return $"Predicting '{data.Schema.Label.Name}' ({kind}) from {data.Schema.Features.Count} columns of {data.Shards.Sum(shard => shard.Rows)} training rows.";
    }

    public static string OwnPath(string path, int? rank) =>
        rank is null && path.Contains(RankMark, StringComparison.Ordinal)
            ? throw new ArgumentException(
                "{rank} in a path needs one process an agent. Use --transport, or one table and --partition column:NAME."
            )
            : path.Replace(RankMark, $"{rank}", StringComparison.Ordinal);

    private DataRequest WithOthers(ParseResult given, DataRequest request, Loading loading, string path, Func<int, Topology> topology)
    {
        bool isOwn = PartitionName(given) == Specs.OwnTable;
        if (isOwn && loading.Rank is null)
            throw new ArgumentException("--partition own needs one process an agent. Use --transport, or --partition column:NAME.");
        if (loading.Ledger is not null && request.SharedColumns.Count > 0 && loading.Saved is null)
            throw new ArgumentException("--share would send values without noise. Under --epsilon, list them in a table for --schema.");
        if (loading.DryRun is { } listener)
            return request with { HasOwnTable = true, OtherSites = listener };
        if (loading.Sites is not { } sites)
            return request;

        bool hasOwnTable = isOwn || path.Contains(RankMark, StringComparison.Ordinal);
        if (!hasOwnTable && loading.Ledger is not null)
            loading.Note(
                $"warning: This process trains on only its share of the table, and under --epsilon cannot check that the others have the same. {Sites.OwnTableHint}"
            );
        bool mustAgree = hasOwnTable || loading.Ledger is not null;
        return request with { HasOwnTable = hasOwnTable, OtherSites = mustAgree ? sites.On(topology(sites.Peers.Agents)) : null };
    }

    private DataRequest WithPublicSchema(ParseResult given, DataRequest request)
    {
        if (given.GetValue(_schema) is not { } path)
            return request;
        using var table = _file.Open(given, path, "train", request.Note, asInVersion1: false);
        return request with { PublicSchema = GivenSchema.Of(table, request) };
    }

    private DataRequest Request(ParseResult given, Architecture architecture, string? loss, bool hasTestTable)
    {
        bool paper = IsPaper(given);
        double? holdout = given.GetValue(_holdout);
        Require.FromZeroBelowOne(holdout);
        if (hasTestTable && holdout > 0)
            throw new ArgumentException("--test and --holdout both say where the test rows come from. Give one.");

        var request = _file.Request(given) with
        {
            Label = given.GetValue(_label),
            Ignored = given.GetValue(_ignore) ?? [],
            Categorical = given.GetValue(_categorical) ?? [],
            AcceptedDifferences = given.GetValue(_accepted) ?? [],
            Regression = loss is not null
                ? loss is "squared" or "huber"
                : architecture.Kind switch
                {
                    "linear" => true,
                    "logistic" => false,
                    _ => null,
                },
            BalancesClasses = given.Says(_balance) == true,
            Standardise = given.Says(_standardise) ?? !paper,
            LimitsOutliers = architecture.Hidden.Count > 0,
            Holdout = holdout ?? (paper || hasTestTable ? 0 : 0.2),
            DataType = given.Says(_float64) ?? paper ? ScalarType.Float64 : ScalarType.Float32,
        };
        return Specs.WithPartition(request, PartitionName(given));
    }

    private string PartitionName(ParseResult given) => given.GetValue(_partition) ?? (IsPaper(given) ? "contiguous" : "iid");
}
