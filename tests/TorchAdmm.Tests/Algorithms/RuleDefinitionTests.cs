using System.Text.RegularExpressions;

namespace TorchAdmm.Tests;

public class RuleDefinitionTests
{
    [Theory]
    [InlineData(Algorithm.FedAvg, "FedAvg.cs", "DiLoCo.cs", "CompareCommand.cs")]
    [InlineData(Algorithm.DiLoCo, "DiLoCo.cs", "CompareCommand.cs")]
    [InlineData(Algorithm.SparseLoCo, "SparseLoCo.cs", "CompareCommand.cs")]
    [InlineData(Algorithm.Choco, "Choco.cs", "CompareCommand.cs")]
    [InlineData(Algorithm.Beer, "Beer.cs")]
    public void A_rule_is_its_file_and_two_lines_apart_from_those_who_build_on_it_or_put_it_in_a_line_up(
        Algorithm rule,
        params string[] files
    )
    {
        var mentions = Repository
            .Sources()
            .SelectMany(file => file.Value.Split('\n'), (file, line) => (File: Path.GetFileName(file.Key), Line: line))
            .Where(place => Regex.IsMatch(place.Line, $@"\b{rule}", RegexOptions.IgnoreCase))
            .Select(place => place.File);

        Assert.Equal(["Algorithm.cs", "Rules.cs"], mentions.Where(file => !files.Contains(file)).Order());
    }

    [Fact]
    public void Every_algorithm_has_a_definition_whose_name_is_the_one_that_flags_and_checkpoints_have_always_had() =>
        Assert.Equal(Enum.GetNames<Algorithm>().Select(name => name.ToLowerInvariant()), Enum.GetValues<Algorithm>().Select(Rules.Name));
}
