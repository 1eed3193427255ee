using System.Text;

namespace TorchAdmm.Tests;

/// <summary>What differs between Linux, Windows and macOS.</summary>
public sealed class PortabilityTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Fact]
    public async Task A_file_is_replaced_though_a_reader_has_it_open_for_a_moment()
    {
        string path = _folder.Write("model.json", "old");
        var reader = File.OpenRead(path);
        var closing = Task.Delay(200).ContinueWith(_ => reader.Dispose(), TaskScheduler.Default);

        AtomicFile.WriteText(path, writer => writer.Write("new"));

        await closing;
        Assert.Equal("new", await File.ReadAllTextAsync(path));
        Assert.Equal([path], Directory.GetFiles(_folder.Path));
    }

    [Fact]
    public void A_process_trains_resumes_and_speaks_utf8_in_a_folder_with_spaces_and_other_letters()
    {
        string folder = Directory.CreateDirectory(_folder["Größe 表 [1]"]).FullName;
        string table = Path.Combine(folder, "tablé.csv");
        File.WriteAllText(
            table,
            new Clinic(0).Table().Replace("benign", "łagodny", StringComparison.Ordinal).ReplaceLineEndings("\r\n"),
            Encoding.UTF8
        );
        ToolResult Train(string flags)
        {
            using var process = ChildProcess.OfTool(
                $"train --data {table} --model logistic --agents 2 --checkpoint-every 10 --out {folder} {flags}"
            );
            return process.WaitForExit().Succeeded();
        }

        Train("--rounds 20");
        var resumed = Train("--rounds 30 --resume");

        resumed.Said("Resuming from round 20", "'łagodny'");
        Assert.Contains("'łagodny'", resumed.Output, StringComparison.Ordinal);
    }

    [Theory]
    [InlineData(null, "There is no")]
    [InlineData("{ \"flags\": [", "is damaged")]
    [InlineData("{ \"format_version\": 2 }", "format version 2")]
    [InlineData("{ \"format_version\": 1, \"flags\": [\"--rounds\", \"0\"] }", "--rounds must be")]
    public void A_sites_folder_gives_its_flags_or_says_what_is_wrong_with_it(string? manifest, string message)
    {
        if (manifest is not null)
            _folder.Write("site.json", manifest);

        Tool.Run($"train --site {_folder.Path} --data {Repository.BreastCancer}").Failed(2, message);
    }
}
