using System.Text.Json;
using TorchAdmm.Cli;

namespace TorchAdmm.Tests;

internal sealed record ToolResult(int Status, string Output, string Error)
{
    public JsonElement Json => JsonSerializer.Deserialize<JsonElement>(Succeeded().Output);

    public double this[string key] => Json.GetProperty(key).GetDouble();

    /// <summary>Read whatever the status, since a run with too few agents prints its result too.</summary>
    public int[] Ranks(string key) =>
        JsonSerializer.Deserialize<JsonElement>(Output.Length > 0 ? Output : Succeeded().Output).GetProperty(key).Deserialize<int[]>()!;

    public void Said(params string[] texts) =>
        Assert.All(texts, text => Assert.True(Error.Contains(text, StringComparison.Ordinal), $"No '{text}' in: {Error}"));

    public void NeverSaid(string text) => Assert.False(Error.Contains(text, StringComparison.Ordinal), $"'{text}' in: {Error}");

    public ToolResult Succeeded()
    {
        Assert.True(Status == 0, $"Exit status {Status}: {Error}");
        return this;
    }

    public void Failed(int status, params string[] mentions)
    {
        Assert.True(Status == status, $"Exit status {Status}: {Error}");
        Said(mentions);
        Assert.DoesNotContain("   at ", Error, StringComparison.Ordinal);
    }
}

/// <summary>Runs the command line in this process.</summary>
internal static class Tool
{
    /// <summary>Each way of sharing local steps, with an ending that falls between two exchanges.</summary>
    public static TheoryData<string> LocalStepFlags =>
        [.. from rule in new[] { "catg", "diloco", "sparseloco" } select $"--algorithm {rule} --local-optimizer adamw --local-steps 7"];

    public static ToolResult Run(FormattableString command, CancellationToken cancellationToken = default)
    {
        using StringWriter output = new() { NewLine = "\n" },
            error = new() { NewLine = "\n" };
        return new(
            App.Run(Split(command), new(output, TextWriter.Synchronized(error)), cancellationToken),
            output.ToString(),
            error.ToString()
        );
    }

    /// <summary>Splits at the spaces of the format. A value stays whole, unless it is a list of flags.</summary>
    public static string[] Split(FormattableString command) =>
        [
            .. command
                .Format.Split(' ', StringSplitOptions.RemoveEmptyEntries)
                .Select(word => string.Format(System.Globalization.CultureInfo.InvariantCulture, word, command.GetArguments()))
                .SelectMany(word =>
                    word.StartsWith("--", StringComparison.Ordinal) || word.Length == 0
                        ? word.Split(' ', StringSplitOptions.RemoveEmptyEntries)
                        : [word]
                ),
        ];
}
