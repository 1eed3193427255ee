using System.Text.Json.Nodes;

namespace TorchAdmm.Tests;

public sealed class PlatformTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [FactNeeding("ldd")]
    public void With_too_old_a_libstdcxx_the_tool_says_what_it_needs()
    {
        byte[] library = File.ReadAllBytes(ShimPatch.LoadedPath("libstdc++.so")!);
        for (int at; (at = library.AsSpan().IndexOf("GLIBCXX_3.4.30\0"u8)) >= 0; library[at] = (byte)'X') { }
        _folder.Write("libstdc++.so.6", library);

        // The system's ICU may need that version too.
        using var tool = ChildProcess.OfTool(
            $"train --data {Repository.Digits}",
            ("LD_LIBRARY_PATH", _folder.Path),
            ("XDG_CACHE_HOME", _folder["cache"]),
            ("DOTNET_SYSTEM_GLOBALIZATION_INVARIANT", "1")
        );

        tool.WaitForExit().Failed(1, "GLIBCXX_3.4.30' not found", "glibc 2.34", "LD_LIBRARY_PATH");
    }

    [Fact]
    public void Linux_on_arm_is_named() =>
        Assert.StartsWith(
            "TorchSharp has no native code for Linux on Arm64",
            Platforms.LoadFailure(System.Runtime.InteropServices.Architecture.Arm64, cause: null).Message,
            StringComparison.Ordinal
        );

    // Asking for the runtime before this one stands in for a machine that has only the next.
    [FactNeeding("dotnet")]
    public void The_tool_starts_on_a_later_runtime_than_it_asks_for()
    {
        string tool = typeof(TorchAdmm.Cli.App).Assembly.Location;
        var configuration = JsonNode.Parse(File.ReadAllText(Path.ChangeExtension(tool, ".runtimeconfig.json")))!;
        configuration["runtimeOptions"]!["framework"]!["version"] = "7.0.0";

        using var started = new ChildProcess([
            "dotnet",
            "exec",
            "--runtimeconfig",
            _folder.Write("old.json", configuration.ToJsonString()),
            tool,
            "--version",
        ]);

        Assert.StartsWith("0.", started.WaitForExit().Succeeded().Output, StringComparison.Ordinal);
    }
}
