using System.Text.RegularExpressions;

namespace TorchAdmm.Tests;

/// <summary>A decision that the architecture page gives one home stays there.</summary>
public sealed class HomeTests
{
    [Theory]
    [InlineData(@"\bbackward\(|autograd\.grad\(", "BatchGradient.cs", "RowLosses.cs")]
    [InlineData(@"new (Synchronous|Tolerant|SimulatedTolerant)Mode\(", "Mode.cs")]
    [InlineData(@"[*/] \d+ [<>].*Timeout|\d+ \* \S*[tT]imeout|Timeout[\w.]* [*/] \d", "Patience.cs")]
    public void Only_its_home_has_it(string pattern, params string[] homes)
    {
        var files = Repository.Sources().Where(file => Regex.IsMatch(file.Value, pattern)).Select(file => Path.GetFileName(file.Key));

        Assert.Equal(homes, files.Order(StringComparer.Ordinal));
    }

    [Fact]
    public void A_type_is_partial_only_for_a_source_generator()
    {
        var partial = Repository.Sources().Where(file => file.Value.Contains("partial class", StringComparison.Ordinal));

        Assert.All(partial, file => Assert.Matches(@"\[\s*(LoggerMessage|GeneratedRegex|LibraryImport)", file.Value));
    }
}
