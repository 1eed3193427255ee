namespace TorchAdmm.Tests;

internal static class Wine
{
    /// <summary>Why a test is skipped, or null where this is not Wine.</summary>
    public static string? Lacks(string feature) =>
        OperatingSystem.IsWindows() && Environment.GetEnvironmentVariable("WINEPREFIX") is not null ? $"Wine lacks {feature}." : null;
}

/// <summary>A test that is skipped under Wine, which lacks what it names.</summary>
internal sealed class FactBeyondWineAttribute : FactAttribute
{
    public FactBeyondWineAttribute(string lack) => Skip = Wine.Lacks(Lack = lack);

    public string Lack { get; }
}

internal sealed class TheoryBeyondWineAttribute : TheoryAttribute
{
    public TheoryBeyondWineAttribute(string lack) => Skip = Wine.Lacks(Lack = lack);

    public string Lack { get; }
}
