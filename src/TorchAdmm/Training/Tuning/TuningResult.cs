namespace TorchAdmm;

/// <summary>The settings that tuning found, and what finding them cost.</summary>
/// <param name="Options">The given options, with the tuned settings filled in.</param>
/// <param name="Pilots">The number of pilot runs.</param>
/// <param name="Rounds">The rounds that they took in all.</param>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed record TuningResult(TrainingOptions Options, int Pilots, int Rounds) : IDisplayed
{
    /// <summary>The cost, and the settings as command-line flags. Those that are best left to adapt have none.</summary>
    public override string ToString() =>
        FormattableString.Invariant($"{Pilots} pilots of {Rounds:N0} rounds in all chose ")
        + string.Join(
            ' ',
            Options
                .Tunable()
                .Where(setting => !setting.Adapts)
                .Select(setting => FormattableString.Invariant($"--{setting.Name} {setting.Value}"))
        );

    string IDisplayed.ToHtml() => Html.Escape(this);
}
