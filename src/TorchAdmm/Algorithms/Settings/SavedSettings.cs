using System.Globalization;

namespace TorchAdmm;

/// <summary>Takes the settings that a user left open from saved state, so that a change of the defaults strands no checkpoint.</summary>
internal static class SavedSettings
{
    /// <summary>State of another kind of run changes nothing here, and is refused when the settings are compared.</summary>
    public static TOptions WithOpenSettingsFrom<TOptions>(this TOptions given, Description? saved)
        where TOptions : AdmmOptions
    {
        if (
            saved is null
            || saved["the algorithm"] != given.Rule.Name
            || saved["the inner optimizer"] is null != given.InnerOptimizer is null
            || saved["the local optimizer"] is null != given.LocalOptimizer is null
        )
            return given;

        given = WithAdaptingSettingsOpen(given);
        return (TOptions)(
            (AdmmOptions)given with
            {
                Tracking = given.Rule.Has(Features.Adaptation) ? TrackingSettings.From(saved, given) : null,
                KeepsRing = saved["the topology"]?.StartsWith("ring ", StringComparison.Ordinal) == true,
                Compressor = given.Compressor ?? BuiltIn(saved["the compressor"]),
                LearningRate = given.LearningRate ?? (given.HasOptimizer ? null : saved.Number("the learning rate")),
                Momentum = given.Momentum ?? saved.Number("the momentum"),
                Gamma = given.Gamma ?? saved.Number("gamma"),
                Rho = given.Rho ?? saved.Number("rho"),
                Alpha = given.Alpha ?? saved.Number("alpha"),
                DampedDirections = given.GivenDampedDirections ?? (int)(saved.Number("the damped directions") ?? 0),
                LocalSteps = given.LocalSteps ?? (int?)saved.Number("the local steps"),
                Lag = (int)Math.Clamp(saved.Number("the lag") ?? 1, 1, ExchangePlan.MaxLag),
                OuterLearningRate = given.OuterLearningRate ?? saved.Number("the outer learning rate"),
                OuterMomentum = given.OuterMomentum ?? saved.Number("the outer momentum"),
            }
        );
    }

    /// <summary>A value that was filled in earlier, as a start to adapt from, is not one that the user gave.</summary>
    private static TOptions WithAdaptingSettingsOpen<TOptions>(TOptions options)
        where TOptions : AdmmOptions =>
        (TOptions)(
            (AdmmOptions)options with
            {
                Gamma = options.AdaptsGamma ? null : options.Gamma,
                Rho = options.AdaptsRho ? null : options.Rho,
                OuterLearningRate = options.AdaptsKappa ? null : options.OuterLearningRate,
            }
        );

    /// <summary>The compressor of ours that has this name, if there is one.</summary>
    private static Compressor? BuiltIn(string? name)
    {
        string[] words = (name ?? "none").Split(':', ' ');
        if (words is not [var kind, var size, ..] || !double.TryParse(size.TrimEnd('%'), CultureInfo.InvariantCulture, out double number))
            return Array.Find([Compressor.None, Compressor.Sign], compressor => compressor.Name == (name ?? "none"));

        var values = words is [_, _, "in", var bits, _] && int.TryParse(bits, out int count) ? (ValuePrecision)count : ValuePrecision.Exact;
        return (kind, IsShare: size.EndsWith('%')) switch
        {
            ("top", true) => Compressor.TopK(number / 100, values),
            ("top", false) => Compressor.TopK((int)number, values),
            ("rand", true) => Compressor.RandK(number / 100, values),
            ("rand", false) => Compressor.RandK((int)number, values),
            ("quantize", _) => Compressor.Quantize((int)number),
            ("lowrank", _) => Compressor.LowRank((int)number),
            _ => null,
        };
    }
}
