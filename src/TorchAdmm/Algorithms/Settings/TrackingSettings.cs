namespace TorchAdmm;

/// <summary>
/// The settings of ADMM with a local optimizer that no user gives. Checkpoints store them, so that a run carries on as it began.
/// A checkpoint that names none has those of <see cref="Unadapted"/>.
/// </summary>
/// <param name="ResidualWeight">What a link's residual counts for in the correction, beside its dual.</param>
/// <param name="Adapts">
/// Whether agents measure the run. They then damp their gradients along directions that they learn together, measure an optimizer
/// that they do not know, and keep each dual as the sum of the corrections so far, which a change of γ, ρ or κ leaves as it is.
/// </param>
internal sealed record TrackingSettings(double ResidualWeight, bool Adapts)
{
    private const string ResidualWeightKey = "the residual's weight",
        AdaptsKey = "adapting to the run",
        ByteLimitKey = "a link's bytes a step",
        OpenKey = "the settings that adapt";

    public static TrackingSettings Unadapted { get; } = new(ResidualWeight: 0.5, Adapts: false);

    public static TrackingSettings Default { get; } = new(ResidualWeight: 0.08, Adapts: true);

    /// <summary>The γ that was filled in for the user. It adapts for as long as the options hold that value.</summary>
    public double? OpenGamma { get; init; }

    /// <summary>The same for ρ.</summary>
    public double? OpenRho { get; init; }

    /// <summary>The same for κ.</summary>
    public double? OpenKappa { get; init; }

    /// <summary>Null unless the compressor was filled in for the user.</summary>
    public ByteLimit? ByteLimit { get; init; }

    /// <summary>The settings of a checkpoint. What adapted there is open, unless the user has now given it.</summary>
    public static TrackingSettings From(Description saved, AdmmOptions given)
    {
        string[] open = saved[OpenKey]?.Split(' ') ?? [];
        double? IfOpen(string name, double? givenValue, string key) => givenValue is null && open.Contains(name) ? saved.Number(key) : null;
        return new(saved.Number(ResidualWeightKey) ?? Unadapted.ResidualWeight, Adapts: saved[AdaptsKey] == bool.TrueString)
        {
            OpenGamma = IfOpen("gamma", given.Gamma, "gamma"),
            OpenRho = IfOpen("rho", given.Rho, "rho"),
            OpenKappa = IfOpen("kappa", given.OuterLearningRate, "the outer learning rate"),
            ByteLimit = saved.Number(ByteLimitKey) is { } bytes ? new(saved["the compressor"]!, (int)bytes) : null,
        };
    }

    /// <summary>Null for <see cref="Unadapted"/>, which checkpoints do not name.</summary>
    public Description? Describe(AdmmOptions resolved)
    {
        if (!Adapts)
            return null;
        (string Name, bool Adapts)[] settings =
        [
            ("gamma", resolved.AdaptsGamma),
            ("rho", resolved.AdaptsRho),
            ("kappa", resolved.AdaptsKappa),
        ];
        string open = string.Join(' ', settings.Where(setting => setting.Adapts).Select(setting => setting.Name));
        return new Description()
            .Add(ResidualWeightKey, ResidualWeight)
            .Add(AdaptsKey, Adapts)
            .Add(OpenKey, open.Length > 0 ? open : null)
            .Add(ByteLimitKey, resolved.ByteLimit?.BytesAStep);
    }
}

/// <summary>What a link may send under the default compressor.</summary>
/// <param name="Compressor">That one's name. Its messages have fewer entries where the limit needs it.</param>
/// <param name="BytesAStep">The limit, for each local step.</param>
internal sealed record ByteLimit(string Compressor, int BytesAStep);
