namespace TorchAdmm.Tables;

/// <summary>Weights under which each class of a table counts the same. Their mean over its rows is 1.</summary>
internal static class ClassWeights
{
    /// <summary>Null unless the user has asked for them.</summary>
    /// <param name="schema">Names the classes.</param>
    /// <param name="trainingLabels">The class of each training row.</param>
    /// <param name="request">What the user wants.</param>
    public static double[]? Of(TableSchema schema, double[] trainingLabels, DataRequest request)
    {
        if (!request.BalancesClasses)
            return null;
        if (schema.Classes is null)
            throw new ArgumentException(
                $"The label '{schema.Label.Name}' is a value, and has no classes to weigh. Leave out --class-weights."
            );
        if (request.Ledger is not null)
            throw new ArgumentException(
                "--class-weights reads the rows without noise, which would break the guarantee of privacy. Leave it out."
            );
        var rowsOf = trainingLabels.CountBy(label => (int)label).ToDictionary();
        double WeightOf(int label) => rowsOf.TryGetValue(label, out int rows) ? (double)trainingLabels.Length / rowsOf.Count / rows : 1;
        return [.. Enumerable.Range(0, schema.Classes.Count).Select(WeightOf)];
    }

    /// <summary>Disposes the rows, and returns them with their classes' weights.</summary>
    public static Dataset Applied(Dataset rows, double[] weights, ScalarType type)
    {
        using var plain = rows;
        using var scope = torch.NewDisposeScope();
        var ofRows = torch.tensor(weights).to(type).index_select(0, rows.Labels);
        return rows.Sparse is { } sparse ? new(sparse, rows.Labels, ofRows) : new(rows.Features, rows.Labels, ofRows);
    }
}
