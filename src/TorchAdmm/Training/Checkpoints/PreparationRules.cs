namespace TorchAdmm;

/// <summary>
/// A checkpoint knows its rows by their hash, so the tool and the ML.NET trainers prepare the rows of a resumed run by the rules that it
/// began with.
/// </summary>
internal static class PreparationRules
{
    private static readonly Setting Rules = new("table_rules", "the rules for reading tables");
    private static readonly Setting Discretion = new("keeps_rare_values", "keeping rare values at home");
    private static readonly Setting Logarithms = new("takes_logarithms", "reading long tails on a logarithmic scale");

    /// <summary>The first rules had no name.</summary>
    public static bool AreVersion1(SavedHeader? saved) => saved is not null && saved.Settings[Rules] is null;

    /// <summary>Whether a site keeps its rare categories and ids at home. A run that has already sent them needs them.</summary>
    public static bool AreDiscreet(SavedHeader? saved) => saved is null || saved.Settings[Discretion] is not null;

    public static bool TakeLogarithms(SavedHeader? saved) => saved is null || saved.Settings[Logarithms] is not null;

    public static Description? Describe(bool areVersion1, bool areDiscreet = false, bool takeLogarithms = false) =>
        areVersion1
            ? null
            : new Description().Add(Rules, 2).Add(Discretion, areDiscreet ? true : null).Add(Logarithms, takeLogarithms ? true : null);
}
