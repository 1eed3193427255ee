using System.IO.Compression;
using System.Text;
using CsvHelper;
using Microsoft.ML.Tokenizers;
using TorchAdmm;
using TorchSharp;

namespace FineTuning;

/// <summary>Customers' questions to a bank, each with one of 77 intents. data/README.md has the credit.</summary>
internal sealed class Banking77
{
    public const int Intents = 77;

    public Banking77(BertTokenizer tokenizer)
    {
        var train = Read("train");
        var intents = train.Select(row => row.Intent).Distinct().Order(StringComparer.Ordinal).ToList();
        Question Encode((string Text, string Intent) row) => new([.. tokenizer.EncodeToIds(row.Text)], intents.IndexOf(row.Intent));
        Train = [.. train.Select(Encode)];
        Test = [.. Read("test").Select(Encode)];
    }

    public Question[] Train { get; }

    public Question[] Test { get; }

    /// <summary>Each site gets its own mix of intents, and hardly sees many of the others.</summary>
    public Question[][] Deal(int sites)
    {
        // A data set of the rows' numbers tells which of them each site is dealt.
        using var scope = torch.NewDisposeScope();
        using var numbers = new Dataset(
            torch.arange(Train.Length).@float().unsqueeze(1),
            torch.tensor(Array.ConvertAll(Train, question => (long)question.Intent))
        );
        using var shards = Partitioner.Dirichlet(0.3).Split(numbers, sites);
        return [.. shards.Select(shard => shard.Features.data<float>().Select(row => Train[(int)row]).ToArray())];
    }

    private static List<(string Text, string Intent)> Read(string part)
    {
        using var file = File.OpenRead(Path.Combine(AppContext.BaseDirectory, $"banking77-{part}.csv.gz"));
        using var reader = CsvReader.Create(new GZipStream(file, CompressionMode.Decompress), new CsvReaderOptions { HasHeader = true });
        List<(string, string)> rows = [];
        while (reader.Read())
            rows.Add((Encoding.UTF8.GetString(reader.GetSpan(0)), Encoding.UTF8.GetString(reader.GetSpan(1))));
        return rows;
    }
}
