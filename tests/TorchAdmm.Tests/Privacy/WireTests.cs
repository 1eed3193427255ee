using System.Globalization;
using System.Text;
using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

/// <summary>What the server sees of three real sites, and what ends up at the others.</summary>
[Trait("Speed", "Slow")]
public sealed class WireTests : IDisposable
{
    private static readonly Ward[] Wards = [new(0), new(1), new(2)];

    private readonly Consortium _sites = new(Wards.Length, $"--partition own --model logistic --rounds 300");

    public void Dispose() => _sites.Dispose();

    [FactNeeding(NatsServer.Program)]
    public async Task Under_privacy_it_carries_no_cell_and_no_exact_figure_of_a_table()
    {
        var (wire, results) = await Record(rank => $"--epsilon {3 + rank} --alone");

        Assert.Contains("glucose", wire, StringComparison.Ordinal);
        HasNoSecret(wire);
        HasNoSecret(File.ReadAllText(Path.Combine(_sites.Out(0), "model.json")));
        foreach (var (rank, result) in results.Index())
        {
            var spent = Assert.Single(result.Json.GetProperty("privacy").EnumerateArray());
            Assert.Equal((rank, 300), (spent.GetProperty("rank").GetInt32(), spent.GetProperty("steps").GetInt32()));
            Assert.InRange(spent.GetProperty("epsilon").GetDouble(), 2.9 + rank, 3 + rank);
            Assert.InRange(result["test_accuracy"], 0.8, 1);
            Assert.Equal(_sites.Weights(0), _sites.Weights(rank));
            Assert.DoesNotContain(Bytes(result["own_train_loss"]), wire, StringComparison.Ordinal);
            Assert.DoesNotContain(Bytes(result["test_loss"]), wire, StringComparison.Ordinal);
        }

        Assert.All(["\"Mean\"", "\"Count\"", "\"Numbers\"", " rows (hash"], figure =>
            Assert.DoesNotContain(figure, wire, StringComparison.Ordinal)
        );
    }

    [FactNeeding(NatsServer.Program)]
    public async Task Without_a_budget_it_still_carries_no_name_id_or_rare_category()
    {
        var (wire, results) = await Record(_ => "");

        Assert.Contains("asthma", wire, StringComparison.Ordinal);
        HasNoSecret(wire);
        Assert.All(results, result => result.Said("'patient' and 'record_id' seem", "--share patient,record_id", "--share diagnosis"));
        Assert.All(results, result => Assert.InRange(result["test_accuracy"], 0.95, 1));
    }

    [FactNeeding(NatsServer.Program)]
    public async Task The_recording_would_show_what_a_user_lets_out()
    {
        var (wire, _) = await Record(_ => "--share patient,diagnosis");

        Assert.Contains("Patient Qbaa", wire, StringComparison.Ordinal);
        Assert.Contains(Wards[2].RareDisease, wire, StringComparison.Ordinal);
    }

    [FactNeeding(NatsServer.Program)]
    public async Task With_a_key_it_carries_not_even_a_columns_name()
    {
        string key = _sites.Folder.Write("seal.key", Seal.NewKey());

        var (wire, _) = await Record(_ => $"--seal-key {key} --share *");

        HasNoSecret(wire);
        Assert.All([.. Ward.Columns, "asthma", "admitted", "logistic"], text =>
            Assert.DoesNotContain(text, wire, StringComparison.Ordinal)
        );
    }

    /// <summary>As the recording shows a number that was sent in binary.</summary>
    private static string Bytes(double number) => Encoding.Latin1.GetString(BitConverter.GetBytes(number));

    private static void HasNoSecret(string text)
    {
        Array.ForEach(Wards, ward => ward.HasNoSecretIn(text));
        foreach (string cell in Wards.SelectMany(ward => ward.Secrets).Where(cell => char.IsDigit(cell[0])))
            Assert.DoesNotContain(Bytes(double.Parse(cell, CultureInfo.InvariantCulture)), text, StringComparison.Ordinal);
    }

    private async Task<(string Wire, ToolResult[] Results)> Record(Func<int, string> flags)
    {
        await using var tap = await Wiretap.On(_sites.Server);
        foreach (var (rank, ward) in Wards.Index())
            _sites.Start(rank, $"--data {_sites.Folder.Write($"{rank}.csv", ward.Table())} {flags(rank)}");
        ToolResult[] results = [.. _sites.WaitForExit().Select(result => result.Succeeded())];
        return (await tap.Recording(), results);
    }
}
