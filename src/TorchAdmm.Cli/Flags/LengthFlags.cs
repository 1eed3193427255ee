using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>When a run ends.</summary>
internal sealed class LengthFlags : FlagSet
{
    private readonly Option<int?> _rounds;
    private readonly Option<int?> _patience;
    private readonly Option<double?> _epochs;
    private readonly Option<double?> _tolerance;
    private readonly Option<double?> _validation;

    public LengthFlags(Command command)
        : base(command)
    {
        _rounds = Whole(
            "--rounds",
            "The most rounds. [at least 2000 and 10 epochs; with --validation up to 300 epochs or 20000; 1000 under --epsilon]"
        );
        _epochs = Number("--epochs", "The most passes over the rows.");
        _validation = Number(
            "--validation",
            "The share of training rows on which the best model is picked, and overfitting stops the run; 0 for none. "
                + "[0.1 for a table without --rounds, --epochs or --tolerance, but 0 for an MLP on up to 2000 rows]"
        );
        _patience = Whole("--patience", "Checks in a row that must be worse on those rows for the run to stop. [5]");
        _tolerance = Number("--tolerance", "Stop once the gradient norm is this small; 0 never does. [0]");
    }

    /// <summary>Whether it is left to us to keep the model from overfitting.</summary>
    public static bool IsOpenEnded(TrainingOptions options) => options is { Rounds: null, Epochs: null, Tolerance: 0, Privacy: null };

    public TrainingOptions Apply(ParseResult given, TrainingOptions options)
    {
        Require.FromZeroBelowOne(given.GetValue(_validation), "Validation");
        if (given.GetValue(_validation) == 0 && given.GetValue(_patience) is not null)
            throw new ArgumentException("--patience needs validation rows. Leave out --validation 0.");
        return options with
        {
            Rounds = given.GetValue(_rounds) ?? (given.GetValue(_epochs) is null ? options.Rounds : null),
            Epochs = given.GetValue(_epochs),
            Tolerance = given.GetValue(_tolerance) ?? options.Tolerance,
            EarlyStopping = EarlyStopping(given, otherwise: null),
        };
    }

    /// <summary>Adds early stopping where it is the default. A run that resumes does as it did, whatever its new length.</summary>
    public TrainingOptions Settle(ParseResult given, TrainingOptions options, bool stopsEarly, SavedHeader? saved)
    {
        var usual =
            saved is not null ? LoopSettings.EarlyStoppingOf(saved.Settings)
            : IsOpenEnded(options) && stopsEarly ? new()
            : null;
        return options with { EarlyStopping = EarlyStopping(given, usual) };
    }

    private EarlyStoppingOptions? EarlyStopping(ParseResult given, EarlyStoppingOptions? otherwise)
    {
        var share = given.GetValue(_validation);
        var patience = given.GetValue(_patience);
        if (share == 0)
            return null;
        if (share is null && patience is null)
            return otherwise;
        var start = otherwise ?? new();
        return new() { ValidationShare = share ?? start.ValidationShare, Patience = patience ?? start.Patience };
    }
}
