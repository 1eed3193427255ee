namespace TorchAdmm;

/// <summary>
/// A checkpoint knows its rows by their hash, so the tool and the ML.NET trainers prepare the rows of a resumed run by the rules that it
/// began with.
/// </summary>
internal static class PreparationRules
{
    private static readonly Setting Rules = new("table_rules", "the rules for reading tables");

    /// <summary>The first rules had no name.</summary>
    public static bool AreVersion1(SavedHeader? saved) => saved is not null && saved.Settings[Rules] is null;

    public static Description? Describe(bool areVersion1) => areVersion1 ? null : new Description().Add(Rules, 2);
}
